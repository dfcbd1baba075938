//! Carrying out changes, each with its line in the pool's history.

use std::fmt::Display;
use std::sync::Arc;

use flexgroup::Volume;
use wafl::Change;

use super::{Service, refusal};
use crate::api::{Error, Event, VolumeName};

/// In characters. With its key it must fit in a note, so an export to many hosts is cut short.
const LONGEST_COMMAND: usize = 430;

/// The `Idempotency-Key` of the request that a handle acts for.
pub type Key = Option<Arc<str>>;

impl Service {
    /// A handle whose changes are recorded under `key`.
    pub fn keyed(&self, key: Option<&str>) -> Service {
        Service(self.0.clone(), key.map(Arc::from))
    }

    /// The oldest comes first.
    pub fn history(&self, pool: &str) -> Result<Vec<Event>, Error> {
        Ok(history_of(&self.open_pool(pool)?).collect())
    }

    /// What was done under `key`, if an open pool remembers it.
    pub fn recall(&self, key: &str) -> Option<Event> {
        self.open_pools().iter().flat_map(history_of).find(|it| it.key.as_deref() == Some(key))
    }

    /// Records what was done outside a consistency point. It works on any executor.
    pub async fn note(&self, pool: &str, command: String) {
        if let Ok(open) = self.open_pool(pool)
            && let Err(error) = open.change(self.to_note(&command)).await
        {
            tracing::warn!(pool, command, "cannot add to the history: {error}");
        }
    }

    /// As [`Service::note`], in each pool that a volume is in.
    pub(super) async fn note_in(&self, volume: &Volume, command: String) {
        if let Err(error) = volume.change_all(vec![self.to_note(&command)]).await {
            tracing::warn!(command, "cannot add to the history: {error}");
        }
    }

    /// Makes `changes` and their note durable together. `subject` stands for them in a refusal.
    pub(super) async fn commit(
        &self,
        (volume, subject): (&VolumeName, impl Display),
        changes: impl IntoIterator<Item = Change>,
        command: String,
    ) -> Result<(), Error> {
        let changes = changes.into_iter().chain([self.to_note(&command)]).collect();
        self.locate_any(volume)?
            .change_all(changes)
            .await
            .map_err(|error| refusal(subject, error))?;
        tracing::info!(pool = volume.pool, command, "changed");
        Ok(())
    }

    pub(super) fn to_note(&self, command: &str) -> Change {
        let command = match command.char_indices().nth(LONGEST_COMMAND) {
            Some((end, _)) => format!("{}...", &command[..end]),
            None => command.into(),
        };
        Change::Note(format!("{}\n{command}", self.1.as_deref().unwrap_or_default()))
    }
}

/// A note's first line is its key, which may be empty.
fn history_of(pool: &wafl::Pool) -> impl Iterator<Item = Event> + use<> {
    pool.history().into_iter().map(|wafl::Note { time, text }| {
        let (key, command) = text.split_once('\n').unwrap_or(("", &text));
        Event { time, command: command.into(), key: (!key.is_empty()).then(|| key.into()) }
    })
}
