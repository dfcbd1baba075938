//! The state of the control plane.

use std::cell::RefCell;
use std::collections::BTreeMap;

use tokio::sync::Mutex;

use super::known::Folder;
use super::retries::Retries;
use super::router::Router;
use crate::api::{self, Code, Error, check_name};
use crate::service::Service;

/// What requests act on.
pub struct Control {
    pub service: Service,
    pub cpus: Vec<usize>,
    /// Held through each change to the set of pools or to their drives.
    pub folder: Mutex<Folder>,
    /// Known pools that are not open.
    pub unopened: RefCell<BTreeMap<String, api::Pool>>,
    pub router: Router,
    pub retries: Retries,
}

impl Control {
    pub async fn pools(&self) -> Vec<api::Pool> {
        let before = self.unopened.borrow().clone();
        let open = self.service.pools().await.into_iter().map(|pool| (pool.name.clone(), pool));
        // A pool that is being reopened may be in both, and must not fall between them.
        let all = before.into_iter().chain(open).chain(self.unopened.borrow().clone());
        all.collect::<BTreeMap<_, _>>().into_values().collect()
    }

    pub async fn pool(&self, name: &str) -> Result<api::Pool, Error> {
        check_name("pool", name)?;
        let unopened = self.unopened.borrow().get(name).cloned();
        match unopened {
            Some(pool) => Ok(pool),
            None => self.service.pool(name).await,
        }
    }

    /// A group has no pool, and is served for as long as one of its members is.
    pub fn check_reachable(&self, pool: &Option<String>) -> Result<(), Error> {
        pool.iter().try_for_each(|pool| self.check_opened(pool))
    }

    pub fn check_opened(&self, pool: &str) -> Result<(), Error> {
        if self.unopened.borrow().contains_key(pool) {
            return Err(Code::Unavailable
                .error(format!("the pool {pool} is faulted: see `stroop pool status {pool}`")));
        }
        Ok(())
    }
}
