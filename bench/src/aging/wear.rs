//! Ages pools with random overwrites, and compares them with fresh ones and with each other.

use anyhow::{Result, ensure};
use block::Lun as _;
use poller::timers::Trace;
use wafl::{Chosen, Mechanism, Tally};

use crate::report::findings::Finding;
use crate::report::findings::Target::{AtLeast, AtMost};
use crate::report::median;
use crate::rig::Site;
use crate::rig::local::{Local, SMALL, Skew};

/// Indirect blocks and maps add about this much to a LUN.
const WITH_METADATA: f64 = 1.0125;
/// A pool is steady once the cleaner's work changes by less than this from one pass to the next.
const STEADY: f64 = 0.03;
const MOST_PASSES: u32 = 10;
/// A FlexVol's VVBN space is half full, and this much of the LUN must go to make that 39%.
const TRIMMED: f64 = 0.21;

pub struct Wear {
    pub site: Site,
    pub drive_bytes: u64,
    pub rounds: u64,
}

/// What a pool did in one pass over its LUN.
struct Pass {
    before: Tally,
    after: Tally,
    seconds: f64,
}

impl Pass {
    async fn over(local: &Local, skew: Skew) -> Result<Pass> {
        let (before, began) = (local.tally().await, poller::now());
        local.overwrite(local.span, skew).await?;
        Ok(Pass {
            before,
            after: local.tally().await,
            seconds: (poller::now() - began).as_secs_f64(),
        })
    }

    /// Overwrites until the pool is steady, and gives the last pass.
    async fn steady(local: &Local, skew: Skew) -> Result<Pass> {
        let mut last = Pass::over(local, skew).await?;
        for _ in 1..MOST_PASSES {
            let earlier = std::mem::replace(&mut last, Pass::over(local, skew).await?);
            if (last.amplification() / earlier.amplification() - 1.0).abs() < STEADY {
                break;
            }
        }
        Ok(last)
    }

    fn amplification(&self) -> f64 {
        let Pass { before, after, .. } = self;
        1.0 + (after.moved - before.moved) as f64 / (after.data - before.data) as f64
    }

    fn free_percent(&self, of: impl Fn(&Tally) -> Chosen) -> f64 {
        let (before, after) = (of(&self.before), of(&self.after));
        100.0 * (after.free - before.free) as f64 / (after.size - before.size) as f64
    }
}

/// The write amplification of a cleaner that always takes the emptiest AA, under uniform writes.
fn greedy_ideal(fullness: f64) -> f64 {
    let live = (0..1000).fold(0.0, |live: f64, _| ((live - 1.0) / fullness).exp());
    1.0 / (1.0 - live)
}

impl Wear {
    async fn pool(&self, fullness: f64, without: Option<Mechanism>) -> Result<Local> {
        Local::filled(&self.site, self.drive_bytes, without, fullness / WITH_METADATA).await
    }

    /// Few enough that a fresh pool 80% full takes them without cleaning.
    fn round_bytes(&self) -> u64 {
        self.drive_bytes / 4
    }

    pub async fn half_full(&self) -> Result<Vec<Finding>> {
        let (aged, pass, mut found) = self.aged(0.55, 0.7).await?;
        let random = self.pool(0.55, Some(Mechanism::Heap)).await?;
        let by_chance = Pass::steady(&random, Skew::Uniform).await?;
        let mut gains = Vec::new();
        for _ in 0..self.rounds {
            let rate =
                async |local: &Local| local.overwrite(2 * self.round_bytes(), Skew::Uniform).await;
            gains.push(rate(&aged).await?.per_second / rate(&random).await?.per_second);
        }
        let cache_seconds = (pass.after.cache_time - pass.before.cache_time).as_secs_f64();
        found.extend([
            Finding::new(
                "55% full: free share of the AAs chosen, %",
                pass.free_percent(|it| it.cleaned),
            )
            .against("random choice", by_chance.free_percent(|it| it.cleaned))
            .aiming(AtLeast(70.0)),
            Finding::of("55% full: overwrite rate, over random choice", gains)
                .aiming(AtLeast(1.24)),
            Finding::new(
                "55% full: time spent on the AA caches, %",
                100.0 * cache_seconds / pass.seconds,
            )
            .aiming(AtMost(0.1)),
        ]);
        random.close().await?;
        aged.close().await?;
        Ok(found)
    }

    pub async fn nearly_full(&self) -> Result<Vec<Finding>> {
        let (aged, _, mut found) = self.aged(0.8, 0.35).await?;
        let most = aged.fullness().await / aged.pool.status().await.used_bytes as f64
            * aged.pool.status().await.size_bytes as f64;
        aged.close().await?;
        let full = self.pool(0.98 * most, None).await?;
        let pace = full.overwrite(full.span / 2, Skew::Uniform).await?;
        let percent = 100.0 * full.fullness().await;
        let began = poller::now();
        full.lun.unmap(0, full.span, &mut Trace::start()).await?;
        found.extend([
            Finding::new(
                format!("{percent:.0}% full: longest pause in writes, ms"),
                1e3 * pace.longest_gap.as_secs_f64(),
            )
            .aiming(AtMost(1000.0)),
            Finding::new(format!("{percent:.0}% full: overwrites a second"), pace.per_second),
            Finding::new(
                "Unmapping the whole LUN, ms",
                1e3 * (poller::now() - began).as_secs_f64(),
            ),
        ]);
        full.close().await?;
        Ok(found)
    }

    /// Ages a pool, and then takes turns between it and new pools with the same LUN.
    async fn aged(&self, fullness: f64, least_rate: f64) -> Result<(Local, Pass, Vec<Finding>)> {
        let mut fresh = self.pool(fullness, None).await?;
        fresh.overwrite(fresh.span, Skew::Hot).await?;
        let skewed_pass = Pass::steady(&fresh, Skew::Hot).await?;
        let aged = self.pool(fullness, None).await?;
        let pass = Pass::steady(&aged, Skew::Uniform).await?;
        let (mut reads, mut writes, bytes) = (Vec::new(), Vec::new(), self.round_bytes());
        for _ in 0..self.rounds {
            fresh = fresh.renew().await?;
            let read = async |local: &Local| {
                local.read(bytes).await?;
                local.read(4 * bytes).await
            };
            reads.push(read(&aged).await?.per_second / read(&fresh).await?.per_second);
            let write = async |local: &Local| local.overwrite(bytes, Skew::Uniform).await;
            writes.push((write(&aged).await?.per_second, write(&fresh).await?.per_second));
            ensure!(
                fresh.tally().await.moved == 0,
                "a fresh pool had to clean: use a larger --drive-size"
            );
        }
        fresh.close().await?;
        let name = |what: &str| format!("{:.0}% full: {what}", 100.0 * fullness);
        let middle = |of: fn(&(f64, f64)) -> f64| median(writes.iter().map(of)).unwrap_or(f64::NAN);
        let found = vec![
            Finding::new(name("fullness as measured, %"), 100.0 * aged.fullness().await),
            Finding::new(name("write amplification from cleaning"), pass.amplification())
                .against("greedy ideal", greedy_ideal(fullness))
                .aiming(AtMost(1.15 * greedy_ideal(fullness))),
            Finding::new(name("the same on skewed writes"), skewed_pass.amplification())
                .aiming(AtMost(pass.amplification())),
            Finding::new(name("overwrites a second"), middle(|it| it.0))
                .against("fresh", middle(|it| it.1)),
            Finding::of(
                name("overwrite rate, over a fresh pool's"),
                writes.iter().map(|it| it.0 / it.1),
            )
            .aiming(AtLeast(least_rate)),
            Finding::of(name("random read rate, over a fresh pool's"), reads).aiming(AtLeast(0.95)),
        ];
        Ok((aged, pass, found))
    }

    pub async fn flexvol(&self) -> Result<Vec<Finding>> {
        let pass = async |without| -> Result<Pass> {
            let mut local = self.pool(0.4, without).await?;
            // The VVBN space grows to its full size only as it is used.
            local.overwrite(2 * local.span, Skew::Uniform).await?;
            let cut = ((local.span as f64 * TRIMMED) as u64).next_multiple_of(SMALL);
            local.span -= cut;
            local.lun.unmap(local.span, cut, &mut Trace::start()).await?;
            local.overwrite(2 * local.span, Skew::Uniform).await?;
            let before = local.tally().await;
            local.overwrite(local.span, Skew::Uniform).await?;
            let pass = Pass { before, ..Pass::over(&local, Skew::Uniform).await? };
            local.close().await.map(|()| pass)
        };
        let (hbps, random) = (pass(None).await?, pass(Some(Mechanism::Hbps)).await?);
        Ok(vec![
            Finding::new(
                "FlexVol: fullness of the VVBN space, %",
                100.0 - hbps.free_percent(|it| it.picked_from),
            ),
            Finding::new(
                "FlexVol: free share of the AAs chosen, %",
                hbps.free_percent(|it| it.picked),
            )
            .against("random choice", random.free_percent(|it| it.picked))
            .aiming(AtLeast(78.0)),
        ])
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_greedy_ideal_has_its_known_values() {
        assert_eq!(
            [0.55, 0.8].map(|full| format!("{:.2}", super::greedy_ideal(full))),
            ["1.35", "2.69"]
        );
    }
}
