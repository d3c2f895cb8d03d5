//! The five transactions, in the specification's mix.

use super::WAREHOUSES;
use super::schema::*;
use crate::kv::{Session, Txn, Work};
use anyhow::{Context, Result};
use bytemuck::Zeroable;
use fastrand::Rng;
use parking_lot::Mutex;
use std::hint::black_box;

pub struct Terminal<'a> {
    pub session: Box<dyn Session + 'a>,
    pub rng: Rng,
    pub home: u32,
    pub scale: Scale,
    pub locks: &'a [Mutex<()>],
}

#[derive(Debug)]
struct RolledBack;

impl std::fmt::Display for RolledBack {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("there is no such item")
    }
}

#[derive(Clone, Copy)]
enum Who {
    Number(u32),
    Name(u32),
}

impl Who {
    fn resolve(self, txn: &mut dyn Txn, w: u32, d: u32) -> Result<u32> {
        let name = match self {
            Self::Number(c) => return Ok(c),
            Self::Name(name) => name,
        };
        let mut namesakes = Vec::new();
        txn.each(&[w, d, name], 3, |[.., c], _: CustomerName| {
            namesakes.push(c);
            true
        })?;
        namesakes
            .get(namesakes.len().saturating_sub(1) / 2)
            .copied()
            .context("nobody has that name")
    }
}

impl Terminal<'_> {
    pub fn transact(&mut self) -> Result<()> {
        let (w, d) = (self.home, self.rng.u32(..DISTRICTS));
        match self.rng.u8(..100) {
            ..45 => self.new_order(w, d),
            45..88 => self.payment(w, d),
            88..92 => self.order_status(w, d),
            92..96 => self.delivery(w),
            _ => self.stock_level(w, d),
        }
    }

    fn run(&mut self, writes: bool, touches: impl Fn(u32) -> bool, work: Work<'_>) -> Result<()> {
        if self.session.has_transactions() {
            return self
                .session
                .transact(writes, work)
                .or_else(|error| if error.is::<RolledBack>() { Ok(()) } else { Err(error) });
        }
        let _held: [_; WAREHOUSES as usize] = std::array::from_fn(|w| {
            (w as u32 == self.home || touches(w as u32)).then(|| self.locks[w].lock())
        });
        self.session.transact(writes, work)
    }

    fn warehouse(&mut self, percent_remote: u8) -> u32 {
        if self.rng.u8(..100) < percent_remote {
            (self.home + self.rng.u32(1..WAREHOUSES)) % WAREHOUSES
        } else {
            self.home
        }
    }

    fn who(&mut self) -> Who {
        match self.rng.u8(..100) {
            ..60 => Who::Name(non_uniform(&mut self.rng, 255, self.scale.names())),
            _ => Who::Number(non_uniform(&mut self.rng, 1023, self.scale.customers)),
        }
    }

    fn new_order(&mut self, w: u32, d: u32) -> Result<()> {
        let (c, count, mut lines) = (
            non_uniform(&mut self.rng, 1023, self.scale.customers),
            self.rng.usize(5..=15),
            Vec::<(u32, u32, i64)>::with_capacity(15),
        );
        while lines.len() < count {
            let item = non_uniform(&mut self.rng, 8191, self.scale.items);
            if lines.iter().all(|&(other, ..)| other != item) {
                lines.push((item, self.warehouse(1), self.rng.i64(1..=10)));
            }
        }
        if self.rng.u8(..100) == 0 {
            lines[count - 1].0 = u32::MAX;
        }
        let rolls_back = self.session.has_transactions();
        self.run(true, |other| lines.iter().any(|line| line.1 == other), &mut |txn| {
            let (warehouse, customer) =
                (txn.fetch::<Warehouse>(&[w])?, txn.fetch::<Customer>(&[w, d, c])?);
            let prices =
                lines.iter().map(|line| Ok(txn.find::<Item>(&[line.0])?.map(|item| item.price)));
            let prices: Vec<_> =
                prices.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
            let is_bad = prices.len() < count;
            if is_bad && !rolls_back {
                return Ok(());
            }
            let district =
                txn.modify(&[w, d], |district: &mut District| district.next_order += 1)?;
            let (o, mut total) = (district.next_order as u32 - 1, 0);
            txn.insert(
                &[w, d, o],
                Order {
                    customer: c.into(),
                    lines: count as i64,
                    entered: o.into(),
                    ..Order::zeroed()
                },
            )?;
            txn.insert(&[w, d, o], NewOrder::zeroed())?;
            txn.insert(&[w, d, c, !o], CustomerOrder::zeroed())?;
            for ((line, &(item, supplier, quantity)), price) in (0..).zip(&lines).zip(prices) {
                let stock = txn.modify(&[supplier, item], |stock: &mut Stock| {
                    stock.quantity +=
                        if stock.quantity >= quantity + 10 { -quantity } else { 91 - quantity };
                    (stock.ytd, stock.orders) = (stock.ytd + quantity, stock.orders + 1);
                    stock.remote_orders += i64::from(supplier != w);
                })?;
                let (text, amount) = (stock.text.as_chunks().0[d as usize], quantity * price);
                txn.insert(
                    &[w, d, o, line],
                    OrderLine {
                        item: item.into(),
                        supplier: supplier.into(),
                        quantity,
                        amount,
                        delivered: 0,
                        text,
                    },
                )?;
                total += amount;
            }
            black_box(
                total * (10_000 - customer.discount) * (10_000 + warehouse.tax + district.tax),
            );
            if is_bad { Err(anyhow::Error::msg(RolledBack)) } else { Ok(()) }
        })
    }

    fn payment(&mut self, w: u32, d: u32) -> Result<()> {
        let (who, amount, cw) = (self.who(), self.rng.i64(100..=500_000), self.warehouse(15));
        let cd = if cw == w { d } else { self.rng.u32(..DISTRICTS) };
        self.run(true, |other| other == cw, &mut |txn| {
            txn.modify(&[w], |warehouse: &mut Warehouse| warehouse.ytd += amount)?;
            let paid = txn.modify(&[w, d], |district: &mut District| district.ytd += amount)?.ytd;
            let c = who.resolve(txn, cw, cd)?;
            txn.modify(&[cw, cd, c], |customer: &mut Customer| {
                (customer.balance, customer.ytd_payment) =
                    (customer.balance - amount, customer.ytd_payment + amount);
                customer.payments += 1;
                if customer.bad_credit == 1 {
                    customer.text.copy_within(..468, 32);
                    customer.text[..8].copy_from_slice(&amount.to_le_bytes());
                }
            })?;
            let history = History {
                amount,
                customer_warehouse: cw.into(),
                customer_district: cd.into(),
                customer: c.into(),
                text: [0; 24],
            };
            txn.insert(&[w, d, (paid >> 32) as u32, paid as u32], history)
        })
    }

    fn order_status(&mut self, w: u32, d: u32) -> Result<()> {
        let who = self.who();
        self.run(false, |_| false, &mut |txn| {
            let (c, mut o) = (who.resolve(txn, w, d)?, 0);
            txn.each(&[w, d, c], 3, |[.., inverted], _: CustomerOrder| {
                o = !inverted;
                false
            })?;
            black_box((txn.fetch::<Customer>(&[w, d, c])?, txn.fetch::<Order>(&[w, d, o])?));
            txn.each(&[w, d, o], 3, |_, line: OrderLine| black_box(line).quantity > 0)
        })
    }

    fn delivery(&mut self, w: u32) -> Result<()> {
        let carrier = self.rng.i64(1..=10);
        self.run(true, |_| false, &mut |txn| {
            for d in 0..DISTRICTS {
                let mut oldest = None;
                txn.each(&[w, d], 2, |[_, _, o, _], _: NewOrder| oldest.replace(o).is_some())?;
                let Some(o) = oldest else { continue };
                txn.delete(NewOrder::TABLE, Key::new(&[w, d, o]).bytes())?;
                let (order, mut total) =
                    (txn.modify(&[w, d, o], |order: &mut Order| order.carrier = carrier)?, 0);
                for line in 0..order.lines as u32 {
                    total += txn
                        .modify(&[w, d, o, line], |line: &mut OrderLine| line.delivered = 1)?
                        .amount;
                }
                txn.modify(&[w, d, order.customer as u32], |customer: &mut Customer| {
                    (customer.balance, customer.deliveries) =
                        (customer.balance + total, customer.deliveries + 1);
                })?;
            }
            Ok(())
        })
    }

    fn stock_level(&mut self, w: u32, d: u32) -> Result<()> {
        let threshold = self.rng.i64(10..=20);
        self.run(false, |_| false, &mut |txn| {
            let (next, mut items, mut low) =
                (txn.fetch::<District>(&[w, d])?.next_order as u32, Vec::with_capacity(300), 0);
            txn.each(&[w, d, next - 20], 2, |_, line: OrderLine| {
                items.push((u64::from(w) << 32 | line.item as u64).to_be_bytes());
                true
            })?;
            items.sort_unstable();
            items.dedup();
            txn.get_many(Stock::TABLE, &items, &mut |stock| {
                low += u32::from(bytemuck::pod_read_unaligned::<Stock>(stock).quantity < threshold)
            })?;
            black_box(low);
            Ok(())
        })
    }
}
