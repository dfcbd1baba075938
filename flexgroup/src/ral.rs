//! The remote access layer (*FlexGroup* §3.4): making, moving and removing the link to a part.
//!
//! Each step is one durable write on one member. Their order keeps three things true at all times:
//!
//! 1. The home's L2R record says where the part is.
//! 2. A member whose R2L record is `Held` is the one that the L2R record names.
//! 3. Any other member that has blocks of the part says `Delegated`.
//!
//! So a crash leaves only a link that is not yet claimed, or blocks that are marked as orphans.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use block::{Error, Lun as _, MAX_TRANSFER, Result};
use futures_util::future::join_all;
use poller::PAGE_SIZE;
use poller::timers::Trace;

use crate::directory::Route;
use crate::links::{self, LINKS_PER_PAGE, Link, Number, R2l};
use crate::member::{Edit, ListPages, Retrieve, Store};
use crate::parts::Parts;

impl Parts {
    async fn retrieve(&self, number: Number, page: u64) -> Result<Vec<Link>> {
        let message = Retrieve { snapshot: self.snapshot.clone(), stem: self.stem, page };
        Ok(self.holder(number)?.member.ask(message).await?)
    }

    async fn link(&self, number: Number, part: u64) -> Result<Link> {
        let (page, slot) = links::place(part);
        Ok(self.retrieve(number, page).await?[slot])
    }

    async fn store(&self, number: Number, parts: &[u64], edits: &[Edit]) -> Result<()> {
        let message = Store { stem: self.stem, parts: parts.into(), edits: edits.into() };
        let stored = self.holder(number)?.member.ask(message).await;
        Ok(stored.inspect_err(|_| self.common.want_scrub())?)
    }

    async fn claim(&self, number: Number, part: u64, r2l: R2l) -> Result<()> {
        self.store(number, &[part], &[Edit::Claim(r2l)]).await
    }

    /// One page of links from each member that answers.
    async fn retrieve_all(&self, page: u64) -> Vec<(Number, Vec<Link>)> {
        let asks = self
            .present()
            .map(async |(number, _)| Some((number, self.retrieve(number, page).await.ok()?)));
        join_all(asks).await.into_iter().flatten().collect()
    }

    /// Without the home, only the parts that other members claim can be found.
    pub async fn routes(&self, page: u64) -> Vec<Route> {
        if let Ok(links) = self.retrieve(self.home, page).await {
            return links.iter().map(|link| link.l2r.map_or(Route::Unplaced, Route::On)).collect();
        }
        let mut routes = vec![Route::Unknown; LINKS_PER_PAGE as usize];
        for (number, links) in self.retrieve_all(page).await {
            let claimed = routes.iter_mut().zip(links).filter(|(_, link)| link.r2l == R2l::Held);
            claimed.for_each(|(route, _)| *route = Route::On(number));
        }
        routes
    }

    /// The member that holds a part. The caller has the part's lock.
    pub async fn look_up(&self, part: u64) -> Result<Option<Number>> {
        let (page, slot) = links::place(part);
        match self.directory.get(part) {
            None => self.directory.fill(page, &self.routes(page).await),
            Some(Route::Unknown) => self.directory.set(part, self.routes(page).await[slot]),
            Some(_) => {}
        }
        match self.directory.get(part) {
            Some(Route::On(number)) => Ok(Some(number)),
            Some(Route::Unplaced) => Ok(None),
            _ => Err(Error::Offline),
        }
    }

    /// Gives a part a member, unless it has one. The caller has the part's lock, alone.
    pub async fn place(&self, part: u64) -> Result<Number> {
        if let Some(number) = self.look_up(part).await? {
            return Ok(number);
        }
        self.link(self.home, part).await?;
        let mut tries = 0..=self.holders.len();
        let placement = loop {
            tries.next().ok_or(Error::Offline)?;
            let placement = self.common.choose(self).await.ok_or(Error::Offline)?;
            match self.clear(placement.member, part).await {
                Ok(()) => break placement,
                Err(Error::Offline) => placement.pass_over(),
                Err(error) => return Err(error),
            }
        };
        let number = placement.member;
        tracing::debug!(part, number, "a part is being placed");
        self.directory.set(part, Route::Unknown);
        if number == self.home {
            self.store(number, &[part], &[Edit::Link(number), Edit::Claim(R2l::Held)]).await?;
        } else {
            self.store(self.home, &[part], &[Edit::Link(number)]).await?;
            self.claim(number, part, R2l::Held).await?;
        }
        self.directory.set(part, Route::On(number));
        placement.confirm();
        Ok(number)
    }

    /// Drops any orphaned blocks of a part from a member that the home does not link to.
    async fn clear(&self, number: Number, part: u64) -> Result<()> {
        match self.link(number, part).await?.r2l {
            R2l::None => Ok(()),
            R2l::Held => Err(Error::Damaged),
            R2l::Delegated => {
                self.unmap_on(number, part..part + 1).await?;
                self.claim(number, part, R2l::None).await
            }
        }
    }

    async fn unmap_on(&self, number: Number, parts: Range<u64>) -> Result<()> {
        let (data, bytes) = (&self.holder(number)?.data, self.bytes(parts));
        data.unmap(bytes.start, bytes.end - bytes.start, &mut { Trace::UNTIMED }).await
    }

    /// Unmaps whole parts of one page, and then removes their links.
    pub async fn release(&self, parts: Range<u64>) -> Result<()> {
        let _alone = self.exclude(parts.clone()).await;
        let mut held = BTreeMap::<Number, Vec<u64>>::new();
        for part in parts.clone() {
            if let Some(number) = self.look_up(part).await? {
                held.entry(number).or_default().push(part);
            }
        }
        let unmaps = held.keys().map(|number| self.unmap_on(*number, parts.clone()));
        join_all(unmaps).await.into_iter().collect::<Result<()>>()?;
        // Without the home they stay where they are, empty.
        if held.is_empty() || self.link(self.home, parts.start).await.is_err() {
            return Ok(());
        }
        let disclaim = [Edit::Claim(R2l::None)];
        let stores = held.iter().map(|(number, parts)| self.store(*number, parts, &disclaim));
        join_all(stores).await.into_iter().collect::<Result<()>>()?;
        let all: Vec<u64> = held.values().flatten().copied().collect();
        all.iter().for_each(|part| self.directory.set(*part, Route::Unknown));
        self.directory.advance();
        self.store(self.home, &all, &[Edit::Unlink]).await?;
        all.iter().for_each(|part| self.directory.set(*part, Route::Unplaced));
        held.iter().for_each(|(number, parts)| self.common.count(*number, -(parts.len() as i64)));
        Ok(())
    }

    /// Moves a part, if it is still on `from`. Reads go on, and writes to it wait.
    pub async fn shift(&self, part: u64, from: Number, to: Number) -> Result<bool> {
        let _alone = self.lock(part).write().await;
        if self.look_up(part).await? != Some(from) {
            return Ok(false);
        }
        tracing::debug!(part, from, to, "a part is moving");
        let shifted = async {
            self.link(self.home, part).await?;
            self.clear(to, part).await?;
            self.claim(to, part, R2l::Delegated).await?;
            let (source, target) = (&self.holder(from)?.data, &self.holder(to)?.data);
            copy(source, target, self.bytes(part..part + 1)).await?;
            self.claim(from, part, R2l::Delegated).await?;
            self.directory.set(part, Route::Unknown);
            self.directory.advance();
            self.store(self.home, &[part], &[Edit::Link(to)]).await?;
            self.directory.set(part, Route::On(to));
            self.claim(to, part, R2l::Held).await?;
            self.clear(from, part).await
        };
        shifted.await.inspect_err(|_| self.common.want_scrub())?;
        self.common.count(from, -1);
        self.common.count(to, 1);
        Ok(true)
    }

    /// The pages in which some member has links.
    pub async fn used_pages(&self) -> BTreeSet<u64> {
        let asks = self.present().map(|(_, holder)| holder.member.ask(ListPages(self.stem)));
        let pages = join_all(asks).await.into_iter().flatten().flatten();
        pages.filter(|page| *page < self.directory.pages()).collect()
    }

    /// The parts of a page whose records disagree, or that a shrink has cut off.
    pub async fn suspects(&self, page: u64) -> BTreeSet<u64> {
        let (all, mut suspects) = (self.retrieve_all(page).await, BTreeSet::new());
        let Some((_, home)) = all.iter().find(|(number, _)| *number == self.home) else {
            return suspects;
        };
        for (number, links) in &all {
            for ((part, link), home) in (page * LINKS_PER_PAGE..).zip(links).zip(home) {
                let due = if home.l2r == Some(*number) { R2l::Held } else { R2l::None };
                if link.r2l != due || due == R2l::Held && self.bytes(part..part + 1).is_empty() {
                    suspects.insert(part);
                }
            }
        }
        suspects
    }

    /// Brings the members' records of a part into line with the home's. Says how many it changed.
    pub async fn mend(&self, part: u64) -> Result<u64> {
        if links::place(part).0 >= self.directory.pages() {
            return Ok(0);
        }
        if self.bytes(part..part + 1).is_empty() {
            self.release(part..part + 1).await?;
        }
        let (_alone, mut mended) = (self.lock(part).write().await, 0);
        let (holder, (page, slot)) = (self.link(self.home, part).await?.l2r, links::place(part));
        for (number, links) in self.retrieve_all(page).await {
            match (holder == Some(number), links[slot].r2l) {
                (true, R2l::Held) | (false, R2l::None) => continue,
                (true, _) => self.claim(number, part, R2l::Held).await?,
                (false, _) => self.clear(number, part).await?,
            }
            mended += 1;
        }
        Ok(mended)
    }
}

/// Copies bytes onto a hole, and leaves out the blocks that are zeros.
async fn copy(source: &wafl::Lun, target: &wafl::Lun, bytes: Range<u64>) -> Result<()> {
    const AT_ONCE: usize = 4;
    let piece = async |offset: u64| {
        let len = (bytes.end - offset).min(MAX_TRANSFER as u64);
        let extent = source.extent(offset).await?;
        if !extent.mapped && extent.len >= len {
            return Ok(());
        }
        let data = source.read(offset, len as usize, &mut { Trace::UNTIMED }).await?;
        let mut runs: Vec<Range<usize>> = Vec::new();
        for (at, block) in (0..).step_by(PAGE_SIZE).zip(data.chunks()) {
            match runs.last_mut() {
                _ if block.iter().all(|byte| *byte == 0) => {}
                Some(run) if run.end == at => run.end += PAGE_SIZE,
                _ => runs.push(at..at + PAGE_SIZE),
            }
        }
        let writes = runs.into_iter().map(async |run| {
            target.write(offset + run.start as u64, data.slice(run), &mut { Trace::UNTIMED }).await
        });
        join_all(writes).await.into_iter().collect()
    };
    let offsets: Vec<u64> = bytes.clone().step_by(MAX_TRANSFER).collect();
    for some in offsets.chunks(AT_ONCE) {
        join_all(some.iter().copied().map(&piece)).await.into_iter().collect::<Result<()>>()?;
    }
    Ok(())
}
