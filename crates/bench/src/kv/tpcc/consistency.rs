//! The twelve consistency conditions of the specification's clause 3.3.2.

use super::WAREHOUSES;
use super::schema::*;
use crate::kv::Txn;
use anyhow::{Result, ensure};
use std::collections::HashMap;

fn all<R: Record>(txn: &mut dyn Txn, w: u32, d: u32) -> Result<Vec<(u32, R)>> {
    let mut records = Vec::new();
    txn.each(&[w, d], 2, |key, record| {
        records.push((key[2], record));
        true
    })?;
    Ok(records)
}

pub fn check(txn: &mut dyn Txn) -> Result<()> {
    let (mut paid_by, mut paid_to) = (HashMap::new(), HashMap::new());
    txn.each(&[0], 0, |[w, d, ..], history: History| {
        *paid_by
            .entry([history.customer_warehouse, history.customer_district, history.customer])
            .or_insert(0) += history.amount;
        *paid_to.entry([w, d]).or_insert(0) += history.amount;
        true
    })?;
    for w in 0..WAREHOUSES {
        let mut ytd = 0;
        for d in 0..DISTRICTS {
            let district: District = txn.fetch(&[w, d])?;
            ensure!(paid_to.get(&[w, d]) == Some(&district.ytd), "conditions 8 and 9 fail");
            check_district(txn, w, d, district.next_order, |c| {
                paid_by.get(&[w, d, c].map(i64::from)).copied().unwrap_or(0)
            })?;
            ytd += district.ytd;
        }
        ensure!(txn.fetch::<Warehouse>(&[w])?.ytd == ytd, "condition 1 fails");
    }
    Ok(())
}

fn check_district(
    txn: &mut dyn Txn,
    w: u32,
    d: u32,
    next_order: i64,
    paid_by: impl Fn(u32) -> i64,
) -> Result<()> {
    let (orders, new, customers) =
        (all::<Order>(txn, w, d)?, all::<NewOrder>(txn, w, d)?, all::<Customer>(txn, w, d)?);
    ensure!(orders.iter().map(|order| i64::from(order.0)).eq(0..next_order), "condition 2 fails");
    let first_new = orders.len() - new.len();
    ensure!(
        new.iter().map(|new| new.0 as usize).eq(first_new..orders.len()),
        "conditions 2 and 3 fail"
    );
    ensure!(
        orders.iter().all(|(o, order)| (order.carrier == 0) == (*o as usize >= first_new)),
        "condition 5 fails"
    );

    let (mut lines, mut delivered_to) = (vec![0; orders.len()], vec![0; customers.len()]);
    for (o, line) in all::<OrderLine>(txn, w, d)? {
        let order = orders[o as usize].1;
        ensure!((line.delivered == 0) == (order.carrier == 0), "condition 7 fails");
        lines[o as usize] += 1;
        delivered_to[order.customer as usize] += line.delivered * line.amount;
    }
    ensure!(orders.iter().map(|order| order.1.lines).eq(lines), "conditions 4 and 6 fail");
    for ((c, customer), delivered) in customers.iter().zip(delivered_to) {
        ensure!(customer.balance == delivered - paid_by(*c), "condition 10 fails");
        ensure!(customer.balance + customer.ytd_payment == delivered, "condition 12 fails");
    }
    // As written, condition 11 holds only until the first delivery, so those are counted in.
    let deliveries: i64 = customers.iter().map(|customer| customer.1.deliveries).sum();
    ensure!(first_new == customers.len() * 7 / 10 + deliveries as usize, "condition 11 fails");
    Ok(())
}
