//! The tables and their first rows. Text that no transaction looks into is padding of its size.
//! Money is in cents, and everything is numbered from 0.

use super::WAREHOUSES;
use crate::kv::{Session, Txn};
use anyhow::{Context, Result};
use bytemuck::{Pod, Zeroable};
use fastrand::Rng;

pub const TABLES: usize = 11;
pub const DISTRICTS: u32 = 10;

#[derive(Clone, Copy)]
pub struct Scale {
    pub items: u32,
    pub customers: u32,
}

impl Scale {
    pub fn names(self) -> u32 {
        self.customers / 3
    }
}

pub trait Record: Pod {
    const TABLE: usize;
}

macro_rules! records {
    ($($(#[$doc:meta])* $table:literal $name:ident { $($field:ident),* } + $text:literal;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Pod, Zeroable)]
        #[repr(C)]
        pub struct $name { $(pub $field: i64,)* pub text: [u8; $text] }

        impl Record for $name {
            const TABLE: usize = $table;
        }
    )*};
}

records! {
    0 Warehouse { ytd, tax } + 80;
    /// By warehouse and district.
    1 District { ytd, tax, next_order } + 80;
    /// By warehouse, district and customer.
    2 Customer { balance, ytd_payment, payments, deliveries, discount, bad_credit } + 608;
    /// By warehouse, district, last name and customer. Customers' numbers order like their first names.
    3 CustomerName {} + 8;
    /// By the paid warehouse and district, and the district's payments so far in cents.
    4 History { amount, customer_warehouse, customer_district, customer } + 24;
    /// By warehouse, district and order, as are the next two.
    5 NewOrder {} + 8;
    6 Order { customer, carrier, lines, entered } + 8;
    /// And by line.
    7 OrderLine { item, supplier, quantity, amount, delivered } + 24;
    /// By warehouse, district, customer, and the order's number inverted, so that the latest is first.
    8 CustomerOrder {} + 8;
    9 Item { price } + 80;
    /// By warehouse and item.
    10 Stock { quantity, ytd, orders, remote_orders } + 280;
}

/// Numbers as a key that orders like them.
pub struct Key([u8; 16], usize);

impl Key {
    pub fn new(parts: &[u32]) -> Self {
        let mut bytes = [0; 16];
        bytes
            .chunks_mut(4)
            .zip(parts)
            .for_each(|(place, part)| place.copy_from_slice(&part.to_be_bytes()));
        Self(bytes, 4 * parts.len())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0[..self.1]
    }
}

impl dyn Txn + '_ {
    pub fn find<R: Record>(&mut self, key: &[u32]) -> Result<Option<R>> {
        let mut record = None;
        self.get(R::TABLE, Key::new(key).bytes(), &mut |value| {
            record = Some(bytemuck::pod_read_unaligned(value))
        })?;
        Ok(record)
    }

    pub fn fetch<R: Record>(&mut self, key: &[u32]) -> Result<R> {
        self.find(key)?.with_context(|| format!("table {} lacks {key:?}", R::TABLE))
    }

    pub fn insert<R: Record>(&mut self, key: &[u32], record: R) -> Result<()> {
        self.put(R::TABLE, Key::new(key).bytes(), bytemuck::bytes_of(&record))
    }

    /// Gives the record as it is after the change.
    pub fn modify<R: Record>(&mut self, key: &[u32], change: impl Fn(&mut R)) -> Result<R> {
        let mut record = R::zeroed();
        self.update(R::TABLE, Key::new(key).bytes(), &mut |value| {
            record = bytemuck::pod_read_unaligned(value);
            change(&mut record);
            value.copy_from_slice(bytemuck::bytes_of(&record));
        })?;
        Ok(record)
    }

    /// Visits the records from `from` on that share its first `shared` parts, while `visit` says so.
    pub fn each<R: Record>(
        &mut self,
        from: &[u32],
        shared: usize,
        mut visit: impl FnMut([u32; 4], R) -> bool,
    ) -> Result<()> {
        let (start, prefix) = (Key::new(from), Key::new(&from[..shared]));
        self.scan(R::TABLE, start.bytes(), &mut |key, value| {
            let parts = std::array::from_fn(|at| {
                key.as_chunks().0.get(at).map_or(0, |&part| u32::from_be_bytes(part))
            });
            key.starts_with(prefix.bytes()) && visit(parts, bytemuck::pod_read_unaligned(value))
        })
    }
}

/// The specification's skewed choice below `count`.
pub fn non_uniform(rng: &mut Rng, mask: u32, count: u32) -> u32 {
    ((rng.u32(..=mask) | rng.u32(..count)) + 42) % count
}

pub fn load(session: &mut dyn Session, scale: Scale) -> Result<()> {
    let rng = &mut Rng::with_seed(1);
    session.write(&mut |txn| {
        (0..scale.items).try_for_each(|item| {
            txn.insert(&[item], Item { price: rng.i64(100..=10_000), ..Item::zeroed() })
        })
    })?;
    for w in 0..WAREHOUSES {
        session.write(&mut |txn| {
            txn.insert(
                &[w],
                Warehouse {
                    ytd: 1000 * i64::from(DISTRICTS * scale.customers),
                    tax: rng.i64(0..=2000),
                    ..Warehouse::zeroed()
                },
            )?;
            (0..scale.items).try_for_each(|item| {
                txn.insert(&[w, item], Stock { quantity: rng.i64(10..=100), ..Stock::zeroed() })
            })
        })?;
        (0..DISTRICTS)
            .try_for_each(|d| session.write(&mut |txn| load_district(txn, rng, scale, w, d)))?;
    }
    Ok(())
}

fn load_district(txn: &mut dyn Txn, rng: &mut Rng, scale: Scale, w: u32, d: u32) -> Result<()> {
    let count = i64::from(scale.customers);
    txn.insert(
        &[w, d],
        District {
            ytd: 1000 * count,
            tax: rng.i64(0..=2000),
            next_order: count,
            ..District::zeroed()
        },
    )?;
    let mut buyers: Vec<_> = (0..scale.customers).collect();
    for &c in &buyers {
        let (discount, bad_credit) = (rng.i64(0..=5000), i64::from(rng.u8(..10) == 0));
        txn.insert(
            &[w, d, c],
            Customer {
                balance: -1000,
                ytd_payment: 1000,
                payments: 1,
                discount,
                bad_credit,
                ..Customer::zeroed()
            },
        )?;
        txn.insert(
            &[w, d, if c < scale.names() { c } else { non_uniform(rng, 255, scale.names()) }, c],
            CustomerName::zeroed(),
        )?;
        txn.insert(
            &[w, d, 0, c],
            History {
                amount: 1000,
                customer_warehouse: w.into(),
                customer_district: d.into(),
                customer: c.into(),
                text: [0; 24],
            },
        )?;
    }
    rng.shuffle(&mut buyers);
    for (o, c) in (0..).zip(buyers) {
        let (lines, delivered) = (rng.u32(5..=15), o < scale.customers * 7 / 10);
        txn.insert(
            &[w, d, o],
            Order {
                customer: c.into(),
                carrier: if delivered { rng.i64(1..=10) } else { 0 },
                lines: lines.into(),
                ..Order::zeroed()
            },
        )?;
        txn.insert(&[w, d, c, !o], CustomerOrder::zeroed())?;
        if !delivered {
            txn.insert(&[w, d, o], NewOrder::zeroed())?;
        }
        for line in 0..lines {
            let (item, amount) =
                (rng.u32(..scale.items).into(), if delivered { 0 } else { rng.i64(1..1_000_000) });
            txn.insert(
                &[w, d, o, line],
                OrderLine {
                    item,
                    supplier: w.into(),
                    quantity: 5,
                    amount,
                    delivered: delivered.into(),
                    text: [0; 24],
                },
            )?;
        }
    }
    Ok(())
}
