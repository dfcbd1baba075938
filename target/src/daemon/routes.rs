//! The routes of the management API.

use std::collections::BTreeMap;

use hyper::http::request::Parts;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Mutex;

use super::creation;
use super::known::Folder;
use crate::api::{self, Code, Error, LunName, NewLun, Protocol, ReadPath, check_name};
use crate::service::Service;

/// What requests act on.
pub struct Control {
    pub service: Service,
    pub cpus: Vec<usize>,
    /// Held while a pool is being created.
    pub folder: Mutex<Folder>,
    /// Known pools that could not be opened.
    pub unopened: BTreeMap<String, api::Pool>,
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
        ("GET", "luns", None, None) => json(service.luns()),
        ("GET", "luns", Some(name), None) => json(service.lun(&control.lun_name(name)?)?),
        ("POST", "luns", None, None) => {
            let new: NewLun = parse(body)?;
            control.check_opened(&new.name)?;
            json(service.call(async |service| service.create_lun(new).await).await?)
        }
        ("DELETE", "luns", Some(name), None) => {
            let name = control.lun_name(name)?;
            json(service.call(async move |service| service.delete_lun(&name).await).await?)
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
        (method, ..) => Err(Code::NotFound.error(format!(
            "there is no route {method} {}: the routes are /v1/pools, /v1/luns, /v1/exports, \
             /v1/read-path and /v1/stats",
            head.uri
        ))),
    }
}

impl Control {
    async fn pools(&self) -> Vec<api::Pool> {
        let mut pools = self.service.pools().await;
        pools.extend(self.unopened.values().cloned());
        pools.sort_by(|a, b| a.name.cmp(&b.name));
        pools
    }

    async fn pool(&self, name: &str) -> Result<api::Pool, Error> {
        check_name("pool", name)?;
        match self.unopened.get(name) {
            Some(pool) => Ok(pool.clone()),
            None => self.service.pool(name).await,
        }
    }

    fn lun_name(&self, text: &str) -> Result<LunName, Error> {
        let name = text.parse()?;
        self.check_opened(&name).map(|()| name)
    }

    fn check_opened(&self, LunName { pool, .. }: &LunName) -> Result<(), Error> {
        if self.unopened.contains_key(pool) {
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
