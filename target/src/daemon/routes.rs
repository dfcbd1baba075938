//! The routes of the management API.

use std::cell::RefCell;
use std::collections::BTreeMap;

use hyper::http::request::Parts;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Mutex;

use super::known::Folder;
use super::{creation, custody, drives};
use crate::api::{self, Code, Error, LunName, NewLun, Protocol, ReadPath, check_name};
use crate::service::Service;

/// What requests act on.
pub struct Control {
    pub service: Service,
    pub cpus: Vec<usize>,
    /// Held through each change to the set of pools or to their drives.
    pub folder: Mutex<Folder>,
    /// Known pools that are not open.
    pub unopened: RefCell<BTreeMap<String, api::Pool>>,
}

pub async fn route(control: &Control, head: &Parts, body: &[u8]) -> Result<String, Error> {
    let service = &control.service;
    let route = head.uri.path().strip_prefix("/v1/").unwrap_or_default();
    let (noun, name) =
        route.split_once('/').map_or((route, None), |(noun, name)| (noun, Some(name)));
    match (head.method.as_str(), noun, name, head.uri.query()) {
        ("GET", "pools", None, None) => json(control.pools().await),
        ("GET", "pools", Some(name), None) => json(control.pool(name).await?),
        ("POST", "pools", None, None) => {
            let new: api::NewPool = parse(body)?;
            creation::create_pool(service, &mut *control.folder.lock().await, &new).await?;
            json(control.pool(&new.name).await?)
        }
        ("POST", "pools", Some(rest), None) => match rest.split_once('/') {
            Some((name, action)) => json(act_on_pool(control, name, action, body).await?),
            None => Err(no_route(head)),
        },
        ("DELETE", "pools", Some(name), None) => json(custody::destroy(control, name).await?),
        ("GET", "luns", None, None) => json(service.luns()),
        ("GET", "luns", Some(name), None) => json(service.lun(&control.lun_name(name)?)?),
        ("POST", "luns", None, None) => {
            let new: NewLun = parse(body)?;
            control.check_opened(&new.name.pool)?;
            json(service.call(async |service| service.create_lun(new).await).await?)
        }
        ("DELETE", "luns", Some(name), None) => {
            let name = control.lun_name(name)?;
            json(service.call(async move |service| service.delete_lun(&name).await).await?)
        }
        ("POST", "clones", None, None) => {
            let new: api::NewClone = parse(body)?;
            control.check_opened(&new.name.pool)?;
            json(service.call(async |service| service.clone_lun(new).await).await?)
        }
        ("GET", "snapshots", None, None) => json(service.snapshots()),
        ("GET", "snapshots", Some(name), None) => {
            json(service.snapshot(&control.snapshot_name(name)?)?)
        }
        ("POST", "snapshots", None, None) => {
            let api::NewSnapshot { name } = parse(body)?;
            control.check_opened(&name.pool)?;
            json(service.call(async move |service| service.create_snapshot(&name).await).await?)
        }
        ("DELETE", "snapshots", Some(name), None) => {
            let name = control.snapshot_name(name)?;
            json(service.call(async move |service| service.delete_snapshot(&name).await).await?)
        }
        ("PATCH", "exports", Some(name), None) => {
            let (name, access) = (control.lun_name(name)?, parse(body)?);
            json(service.call(async move |service| service.export(&name, access).await).await?)
        }
        ("DELETE", "exports", Some(name), query) => {
            let (name, only) = (control.lun_name(name)?, query.map(protocol).transpose()?);
            json(service.call(async move |service| service.unexport(&name, only).await).await?)
        }
        ("GET", "read-path", None, None) => {
            json(ReadPath { read_path: service.engine().read_path() })
        }
        ("PUT", "read-path", None, None) => {
            let chosen: ReadPath = parse(body)?;
            service.engine().set_read_path(chosen.read_path);
            tracing::info!(read_path = chosen.read_path.name(), "switched");
            json(chosen)
        }
        ("GET", "stats", None, query @ (None | Some("histograms=true" | "histograms=false"))) => {
            let histograms = query == Some("histograms=true");
            json(service.stats(&control.cpus, histograms).await)
        }
        _ => Err(no_route(head)),
    }
}

fn no_route(Parts { method, uri, .. }: &Parts) -> Error {
    Code::NotFound.error(format!(
        "there is no route {method} {uri}: the routes are /v1/pools, /v1/luns, /v1/exports, \
         /v1/snapshots, /v1/clones, /v1/read-path and /v1/stats"
    ))
}

async fn act_on_pool(
    control: &Control,
    name: &str,
    action: &str,
    body: &[u8],
) -> Result<api::Pool, Error> {
    check_name("pool", name)?;
    match action {
        "scrub" | "export" if !body.is_empty() && parse::<Nothing>(body).is_err() => {
            return Err(Code::Invalid.error(format!("{action} takes no keys")));
        }
        "export" => return custody::export(control, name).await,
        "import" => custody::import(control, name, parse(body)?).await?,
        "scrub" => drives::scrub(control, name).await?,
        "replace" => drives::replace(control, name, parse(body)?).await?,
        "add-spare" => drives::add_spare(control, name, parse(body)?).await?,
        "remove-spare" => drives::remove_spare(control, name, parse(body)?).await?,
        _ => {
            return Err(Code::NotFound.error(format!(
                "a pool has no action {action:?}: the actions are replace, scrub, add-spare, \
                 remove-spare, export and import"
            )));
        }
    }
    control.pool(name).await
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Nothing {}

impl Control {
    async fn pools(&self) -> Vec<api::Pool> {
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

    fn lun_name(&self, text: &str) -> Result<LunName, Error> {
        let name: LunName = text.parse()?;
        self.check_opened(&name.pool).map(|()| name)
    }

    fn snapshot_name(&self, text: &str) -> Result<api::SnapshotName, Error> {
        // Many clients escape the '@'.
        let name: api::SnapshotName = text.replacen("%40", "@", 1).parse()?;
        self.check_opened(&name.pool).map(|()| name)
    }

    pub fn check_opened(&self, pool: &str) -> Result<(), Error> {
        if self.unopened.borrow().contains_key(pool) {
            return Err(Code::Unavailable
                .error(format!("the pool {pool} is faulted: see `stroop pool status {pool}`")));
        }
        Ok(())
    }
}

fn protocol(query: &str) -> Result<Protocol, Error> {
    let named = |protocol: &Protocol| query.strip_prefix("protocol=") == Some(protocol.name());
    let wrong = || Code::Invalid.error("the query is protocol=nvme, protocol=iscsi or nothing");
    Protocol::ALL.into_iter().find(named).ok_or_else(wrong)
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(body)
        .map_err(|error| Code::Invalid.error(format!("the request's JSON is wrong: {error}")))
}

fn json(value: impl Serialize) -> Result<String, Error> {
    serde_json::to_string(&value).map_err(|error| Code::Failed.error(error.to_string()))
}
