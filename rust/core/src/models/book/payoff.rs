//! The book's payoffs: risk-neutral paths from today and from the horizon.
//!
//! A value is a sum of expectations, so only each option's own law has to be right. The assets'
//! draws are independent here, and one asset's maturities share theirs. That keeps the work in
//! proportion to the book, and lets positions on one asset net.

use super::geometric::Twin;
use super::{Asset, Claim, Group, OptionBook, Rule, SAME_DATE, fixings_by};
use crate::buffer::Tile;
use crate::math::{exp, max};
use crate::model::Part;
use crate::{Stream, vectorised};

/// One of the two paths, for a tile of payoffs.
#[derive(Clone, Copy)]
struct Leg {
    /// The log return at the horizon.
    start: Tile,
    /// The log return at the maturity in hand.
    end: Tile,
    /// The price there.
    price: Tile,
    /// The group in hand's past: its fixings' sum, or 1 for a barrier not yet touched.
    memory: Tile,
}

/// Scratch space.
pub struct Paths {
    today: Leg,
    later: Leg,
    /// The asset's normals for the time up to the horizon, and after it.
    early: Tile,
    late: Tile,
    /// An average's own normals, its log return so far, and its sum of later fixings.
    normals: Tile,
    walk: Tile,
    growth: Tile,
    /// The sums of its fixings' log returns: before the horizon, and from there.
    early_logs: Tile,
    late_logs: Tile,
    pay: Tile,
}

impl Paths {
    pub fn new() -> Self {
        let zero = Tile::ZERO;
        let leg = Leg { start: zero, end: zero, price: zero, memory: zero };
        Self {
            today: leg,
            later: leg,
            early: zero,
            late: zero,
            normals: zero,
            walk: zero,
            growth: zero,
            early_logs: zero,
            late_logs: zero,
            pay: zero,
        }
    }
}

/// The mean and standard deviation of the risk-neutral log return over `time`.
#[inline(always)]
fn law(book: &OptionBook, asset: &Asset, group: &Group, time: f64) -> (f64, f64) {
    let drift = book.rate - asset.dividend_yield - 0.5 * group.volatility * group.volatility;
    (drift * time, group.volatility * time.sqrt())
}

vectorised! {
    /// Takes `worth` times the exponential of each of `logs` from its loss.
    fn hold(worth: f64, logs: &[f64], losses: &mut [f64]) {
        losses.iter_mut().zip(logs).for_each(|(loss, &log)| *loss -= worth * exp(log));
    }
}

vectorised! {
    /// Adds `weight` times the claims' pay at `prices` to `out`, each times its share if any.
    fn settle(
        claims: &[Claim],
        weight: f64,
        prices: &[f64],
        shares: Option<&[f64]>,
        out: &mut [f64],
    ) {
        for claim in claims {
            let claim = Claim { quantity: weight * claim.quantity, ..*claim };
            let pairs = out.iter_mut().zip(prices);
            match shares {
                Some(shares) => {
                    for ((sum, &price), share) in pairs.zip(shares) {
                        *sum += share * claim.pay(price);
                    }
                }
                None => {
                    for (sum, &price) in pairs {
                        *sum += claim.pay(price);
                    }
                }
            }
        }
    }
}

vectorised! {
    /// Moves a leg from its start to a maturity.
    fn arrive(spot: f64, law: (f64, f64), normals: &[f64], leg: &mut Leg) {
        for (i, z) in normals.iter().enumerate().take(leg.end.len()) {
            leg.end[i] = leg.start[i] + z.mul_add(law.1, law.0);
            leg.price[i] = spot * exp(leg.end[i]);
        }
    }
}

vectorised! {
    /// Takes a step of a walk. Adds `scale` times its exponential to `sums`, and itself to `logs`.
    fn fix(
        law: (f64, f64),
        scale: f64,
        normals: &[f64],
        walk: &mut [f64],
        sums: &mut [f64],
        logs: &mut [f64],
    ) {
        for (((z, log), sum), logs) in normals.iter().zip(walk).zip(sums).zip(logs) {
            *log += z.mul_add(law.1, law.0);
            *sum = scale.mul_add(exp(*log), *sum);
            *logs += *log;
        }
    }
}

vectorised! {
    /// The average of a twin, for each of the sums of `logs`.
    fn twin_average(twin: Twin, spot: f64, leg: [&[f64]; 2], logs: &[f64], out: &mut [f64]) {
        for (((mean, &logs), &past), &start) in out.iter_mut().zip(logs).zip(leg[0]).zip(leg[1]) {
            *mean = twin.average(past, spot, start, logs);
        }
    }
}

vectorised! {
    /// The chance, given both ends of the leg's path, that a barrier's claims pay.
    fn survive(rule: Rule, variance: f64, starts: &[f64], leg: &Leg, shares: &mut [f64]) {
        let Rule::Barrier { level, side, knock_in } = rule else { return };
        let rate = -2.0 / max(variance, 1e-200);
        for (i, (share, start)) in shares.iter_mut().zip(starts).enumerate().take(leg.end.len()) {
            let room = max(side * (level - start), 0.0) * max(side * (level - leg.end[i]), 0.0);
            let untouched = leg.memory[i] * (1.0 - exp(rate * room));
            *share = if knock_in { 1.0 - untouched } else { untouched };
        }
    }
}

vectorised! {
    /// The average price on a leg, given the sum of its later fixings for a unit at the horizon.
    fn average(spot: f64, fixings: f64, leg: &Leg, growth: &[f64], out: &mut [f64]) {
        for (i, (mean, growth)) in out.iter_mut().zip(growth).enumerate().take(leg.end.len()) {
            *mean = (leg.memory[i] + spot * exp(leg.start[i]) * growth) * (1.0 / fixings);
        }
    }
}

/// Fills a tile of `losses`.
pub fn fill(
    book: &OptionBook,
    part: &Part,
    stream: &mut Stream,
    paths: &mut Paths,
    losses: &mut [f64],
) {
    let count = losses.len();
    part.spread(book.assets.len(), losses);
    losses.iter_mut().for_each(|cash| *cash = book.constant - *cash);
    for (column, asset) in book.assets.iter().enumerate() {
        stream.normals(&mut paths.early[..count]);
        stream.normals(&mut paths.late[..count]);
        part.spread(column, &mut paths.later.start[..count]);
        for (_, units) in &asset.holdings {
            hold(units * asset.spot, &paths.later.start[..count], losses);
        }
        let mut reached = None;
        for group in &asset.groups {
            let mut valuation = Valuation { book, asset, group, paths, losses };
            if let Rule::Average { fixings } = group.rule {
                valuation.recall(part, 0.0);
                valuation.averaged(fixings, stream);
                reached = None;
                continue;
            }
            if Some((group.maturity, group.volatility)) != reached {
                valuation.arrive();
                reached = Some((group.maturity, group.volatility));
            }
            valuation.at_maturity(part);
        }
    }
}

/// Sets a tile of `losses` to those of one group of an asset less those of its geometric twin, if
/// the group pays on an average.
pub fn average_alone(
    book: &OptionBook,
    column: usize,
    group: &Group,
    part: &Part,
    stream: &mut Stream,
    paths: &mut Paths,
    losses: &mut [f64],
) -> bool {
    let Rule::Average { fixings } = group.rule else { return false };
    losses.fill(0.0);
    part.spread(column, &mut paths.later.start[..losses.len()]);
    let mut valuation = Valuation { book, asset: &book.assets[column], group, paths, losses };
    valuation.recall(part, 0.0);
    valuation.averaged(fixings, stream);
    valuation.less_twin(fixings);
    true
}

/// One group's part in a tile of losses.
struct Valuation<'a> {
    book: &'a OptionBook,
    asset: &'a Asset,
    group: &'a Group,
    paths: &'a mut Paths,
    losses: &'a mut [f64],
}

impl Valuation<'_> {
    /// The time from the horizon to maturity, if the group outlives the horizon.
    fn remaining(&self) -> Option<f64> {
        Some(self.group.maturity - self.book.horizon).filter(|&time| time > SAME_DATE)
    }

    /// What a unit paid at maturity adds to the loss, on today's leg and on the later one.
    fn weights(&self) -> (f64, f64) {
        let discount = |time: f64| libm::exp(-self.book.rate * time);
        (discount(self.group.maturity), -discount(self.group.maturity - self.book.horizon))
    }

    /// Sets each leg's memory: the scenario's for the later one, and `blank` where there is none.
    fn recall(&mut self, part: &Part, blank: f64) {
        let count = self.losses.len();
        self.paths.today.memory[..count].fill(blank);
        match self.group.column {
            Some(column) => part.spread(column, &mut self.paths.later.memory[..count]),
            None => self.paths.later.memory[..count].fill(blank),
        }
    }

    /// Takes both legs to the group's maturity.
    fn arrive(&mut self) {
        let (count, remaining) = (self.losses.len(), self.remaining());
        let Paths { today, later, early, late, .. } = self.paths;
        let (mean, spread) =
            law(self.book, self.asset, self.group, self.group.maturity.min(self.book.horizon));
        today.start.iter_mut().zip(&early[..count]).for_each(|(log, z)| *log = mean + spread * z);
        let after = law(self.book, self.asset, self.group, remaining.unwrap_or(0.0));
        arrive(self.asset.spot, after, &late[..count], today);
        if remaining.is_some() {
            arrive(self.asset.spot, after, &late[..count], later);
        }
    }

    /// Adds a group that pays on the last price, with or without a barrier.
    fn at_maturity(&mut self, part: &Part) {
        let Group { maturity, rule, ref claims, .. } = *self.group;
        let (count, weights, remaining) = (self.losses.len(), self.weights(), self.remaining());
        let has_barrier = matches!(rule, Rule::Barrier { .. });
        if has_barrier {
            self.recall(part, 1.0);
        }
        let Paths { today, later, pay, .. } = self.paths;
        let legs = [
            (&*today, &Tile::ZERO, Some(maturity), weights.0),
            (later, &later.start, remaining, weights.1),
        ];
        for (leg, starts, time, weight) in legs {
            let Some(time) = time else { continue };
            if has_barrier {
                let variance = self.group.volatility * self.group.volatility * time;
                survive(rule, variance, &starts[..count], leg, &mut pay[..count]);
            }
            settle(
                claims,
                weight,
                &leg.price[..count],
                has_barrier.then_some(&pay[..count]),
                self.losses,
            );
        }
    }

    /// Adds a group that pays on an average, along a path of its own.
    fn averaged(&mut self, fixings: u32, stream: &mut Stream) {
        let (book, asset, group, maturity) =
            (self.book, self.asset, self.group, self.group.maturity);
        let (count, weights, remaining) = (self.losses.len(), self.weights(), self.remaining());
        let Paths { today, later, normals, walk, growth, early_logs, late_logs, pay, .. } =
            self.paths;
        let mut now = 0.0;
        let mut step = |date: f64, scale: f64, [walk, sums, logs]: [&mut Tile; 3]| {
            stream.normals(&mut normals[..count]);
            fix(
                law(book, asset, group, max(date - now, 0.0)),
                scale,
                &normals[..count],
                &mut **walk,
                &mut **sums,
                &mut **logs,
            );
            now = date;
        };
        let date = |fixing: u32| maturity * f64::from(fixing) / f64::from(fixings);
        let past = fixings_by(book.horizon, maturity, fixings);
        for tile in [&mut today.start, walk, growth, early_logs, late_logs] {
            tile[..count].fill(0.0);
        }
        for fixing in 1..=past {
            step(date(fixing), asset.spot, [&mut today.start, &mut today.memory, early_logs]);
        }
        step(book.horizon, 0.0, [&mut today.start, &mut today.memory, pay]);
        for fixing in past + 1..=fixings {
            step(date(fixing), 1.0, [walk, growth, late_logs]);
        }
        let legs = [Some((&*today, weights.0)), remaining.map(|_| (&*later, weights.1))];
        for (leg, weight) in legs.into_iter().flatten() {
            average(asset.spot, f64::from(fixings), leg, &growth[..count], &mut pay[..count]);
            settle(&self.group.claims, weight, &pay[..count], None, self.losses);
        }
    }

    /// Takes off what the group's twins pay, on the path that `averaged` has just walked.
    fn less_twin(&mut self, fixings: u32) {
        let (book, asset, group) = (self.book, self.asset, self.group);
        let (count, weights, remaining) = (self.losses.len(), self.weights(), self.remaining());
        let Paths { today, later, early_logs, late_logs, pay, .. } = self.paths;
        let left = f64::from(fixings - fixings_by(book.horizon, group.maturity, fixings));
        for ((all, late), start) in
            early_logs[..count].iter_mut().zip(&**late_logs).zip(*today.start)
        {
            *all += late + left * start;
        }
        let from_today = (0.0, [&Tile::ZERO; 2], &*early_logs, weights.0);
        let from_horizon = (book.horizon, [&later.memory, &later.start], &*late_logs, weights.1);
        for (date, leg, logs, weight) in
            [from_today].into_iter().chain(remaining.map(|_| from_horizon))
        {
            let (twin, pay) = (Twin::after(date, (book, asset, group), fixings), &mut pay[..count]);
            twin_average(twin, asset.spot, leg.map(|it| &it[..]), &logs[..], pay);
            settle(&group.claims, -weight, pay, None, self.losses);
        }
    }
}
