//! A method of the client for each route.

use hyper::Method;
use hyper::body::Bytes;
use poller::timers::Path;
use serde::Serialize;

use super::client::Result;
use super::*;

const BYTES: &str = "application/octet-stream";

fn with_query(route: impl std::fmt::Display, query: impl Serialize) -> String {
    format!("{route}?{}", serde_urlencoded::to_string(query).expect("a query is a flat struct"))
}

impl Client {
    pub fn pools(&self) -> Result<Vec<Pool>> {
        self.call(Method::GET, "pools", None::<()>)
    }

    pub fn pool(&self, name: &str) -> Result<Pool> {
        self.on_pool(Method::GET, name, "", None::<()>)
    }

    pub fn create_pool(&self, pool: &NewPool) -> Result<Pool> {
        self.call(Method::POST, "pools", Some(pool))
    }

    /// Gives the pool as it last was.
    pub fn destroy_pool(&self, name: &str) -> Result<Pool> {
        self.on_pool(Method::DELETE, name, "", None::<()>)
    }

    /// Gives the pool as it last was.
    pub fn export_pool(&self, name: &str) -> Result<Pool> {
        self.on_pool(Method::POST, name, "/export", None::<()>)
    }

    pub fn import_pool(&self, name: &str, import: &Import) -> Result<Pool> {
        self.on_pool(Method::POST, name, "/import", Some(import))
    }

    pub fn add_raid_group(&self, pool: &str, group: &NewRaidGroup) -> Result<Pool> {
        self.on_pool(Method::POST, pool, "/add", Some(group))
    }

    /// Returns once the rebuild has begun.
    pub fn replace(&self, pool: &str, replacement: &Replacement) -> Result<Pool> {
        self.on_pool(Method::POST, pool, "/replace", Some(replacement))
    }

    /// Returns once the scrub has begun.
    pub fn scrub(&self, pool: &str) -> Result<Pool> {
        self.on_pool(Method::POST, pool, "/scrub", None::<()>)
    }

    pub fn add_spare(&self, pool: &str, spare: &NewSpare) -> Result<Pool> {
        self.on_pool(Method::POST, pool, "/add-spare", Some(spare))
    }

    pub fn remove_spare(&self, pool: &str, spare: &OldSpare) -> Result<Pool> {
        self.on_pool(Method::POST, pool, "/remove-spare", Some(spare))
    }

    /// The oldest comes first.
    pub fn history(&self, pool: &str) -> Result<Vec<Event>> {
        check_name("pool", pool)?;
        self.call(Method::GET, &format!("pools/{pool}/history"), None::<()>)
    }

    pub fn volumes(&self) -> Result<Vec<Volume>> {
        self.call(Method::GET, "volumes", None::<()>)
    }

    pub fn volume(&self, name: &VolumeName) -> Result<Volume> {
        self.call(Method::GET, &format!("volumes/{name}"), None::<()>)
    }

    pub fn create_volume(&self, volume: &NewVolume) -> Result<Volume> {
        self.call(Method::POST, "volumes", Some(volume))
    }

    /// Gives the volume as it last was.
    pub fn delete_volume(&self, name: &VolumeName) -> Result<Volume> {
        self.call(Method::DELETE, &format!("volumes/{name}"), None::<()>)
    }

    pub fn set_quota(&self, name: &VolumeName, quota_bytes: Option<u64>) -> Result<Volume> {
        self.call(Method::PUT, &format!("quotas/{name}"), Some(Quota { quota_bytes }))
    }

    pub fn set_schedule(&self, name: &VolumeName, schedule: Schedule) -> Result<Volume> {
        self.call(Method::PUT, &format!("schedules/{name}"), Some(schedule))
    }

    pub fn luns(&self) -> Result<Vec<Lun>> {
        self.call(Method::GET, "luns", None::<()>)
    }

    pub fn lun(&self, name: &LunName) -> Result<Lun> {
        self.call(Method::GET, &format!("luns/{name}"), None::<()>)
    }

    pub fn create_lun(&self, lun: &NewLun) -> Result<Lun> {
        self.call(Method::POST, "luns", Some(lun))
    }

    /// Gives the LUN as it last was.
    pub fn delete_lun(&self, name: &LunName) -> Result<Lun> {
        self.call(Method::DELETE, &format!("luns/{name}"), None::<()>)
    }

    pub fn clone_lun(&self, clone: &NewClone) -> Result<Lun> {
        self.call(Method::POST, "clones", Some(clone))
    }

    pub fn resize_lun(&self, name: &LunName, resize: Resize) -> Result<Lun> {
        self.call(Method::PUT, &format!("sizes/{name}"), Some(resize))
    }

    pub fn set_limits(&self, name: &LunName, limits: Limits) -> Result<Lun> {
        self.call(Method::PUT, &format!("limits/{name}"), Some(limits))
    }

    pub fn extents(&self, name: &LunName, offset: u64) -> Result<Extents> {
        self.call(
            Method::GET,
            &with_query(format!("extents/{name}"), Offset { offset }),
            None::<()>,
        )
    }

    /// Up to [`CHUNK`] bytes.
    pub fn read(&self, name: &LunName, range: Range) -> Result<Vec<u8>> {
        let route = with_query(format!("data/{name}"), range);
        self.send(Method::GET, &route, (BYTES, Bytes::new())).map(Vec::from)
    }

    /// Up to [`CHUNK`] bytes.
    pub fn write(&self, name: &LunName, offset: u64, data: Vec<u8>) -> Result<()> {
        let route = with_query(format!("data/{name}"), Offset { offset });
        self.send(Method::PUT, &route, (BYTES, data.into())).map(drop)
    }

    pub fn unmap(&self, name: &LunName, range: Range) -> Result<()> {
        let route = with_query(format!("data/{name}"), range);
        self.send(Method::DELETE, &route, (BYTES, Bytes::new())).map(drop)
    }

    pub fn snapshots(&self, query: &SnapshotQuery) -> Result<Vec<Snapshot>> {
        self.call(Method::GET, &with_query("snapshots", query), None::<()>)
    }

    /// Gives the LUNs that were restored.
    pub fn restore(&self, restore: &Restore) -> Result<Vec<Lun>> {
        self.call(Method::POST, "restores", Some(restore))
    }

    pub fn snapshot(&self, name: &SnapshotName) -> Result<Snapshot> {
        self.call(Method::GET, &format!("snapshots/{name}"), None::<()>)
    }

    pub fn create_snapshot(&self, snapshot: &NewSnapshot) -> Result<Snapshot> {
        self.call(Method::POST, "snapshots", Some(snapshot))
    }

    /// Gives the snapshot as it last was.
    pub fn delete_snapshot(&self, name: &SnapshotName) -> Result<Snapshot> {
        self.call(Method::DELETE, &format!("snapshots/{name}"), None::<()>)
    }

    /// One frame of a stream.
    pub fn send_frame(&self, name: &SnapshotName, query: &StreamQuery) -> Result<Bytes> {
        self.send(Method::GET, &with_query(format!("streams/{name}"), query), (BYTES, Bytes::new()))
    }

    pub fn receive_frame(&self, name: &VolumeName, frame: Vec<u8>, force: bool) -> Result<Receipt> {
        let route = with_query(format!("receipts/{name}"), ReceiveQuery { force });
        let answer = self.send(Method::PUT, &route, (BYTES, frame.into()))?;
        serde_json::from_slice(&answer).map_err(ClientError::Json)
    }

    pub fn receipt(&self, name: &VolumeName) -> Result<Receipt> {
        self.call(Method::GET, &format!("receipts/{name}"), None::<()>)
    }

    pub fn abort_receiving(&self, name: &VolumeName, query: &AbortQuery) -> Result<Receipt> {
        self.call(Method::DELETE, &with_query(format!("receipts/{name}"), query), None::<()>)
    }

    pub fn changes(&self, name: &SnapshotName, query: &ChangesQuery) -> Result<Changes> {
        self.call(Method::GET, &with_query(format!("changes/{name}"), query), None::<()>)
    }

    pub fn groups(&self) -> Result<Vec<Group>> {
        self.call(Method::GET, "groups", None::<()>)
    }

    pub fn group(&self, name: &str) -> Result<Group> {
        self.on_group(Method::GET, name, "", None::<()>)
    }

    pub fn create_group(&self, group: &NewGroup) -> Result<Group> {
        self.call(Method::POST, "groups", Some(group))
    }

    pub fn expand_group(&self, name: &str, expansion: &Expansion) -> Result<Group> {
        self.on_group(Method::POST, name, "/expand", Some(expansion))
    }

    /// Returns once it has begun.
    pub fn rebalance(&self, name: &str) -> Result<Group> {
        self.on_group(Method::POST, name, "/rebalance", None::<()>)
    }

    /// Gives the group as it last was.
    pub fn delete_group(&self, name: &str) -> Result<Group> {
        self.on_group(Method::DELETE, name, "", None::<()>)
    }

    /// Returns once it has begun.
    pub fn move_volume(&self, new: &NewMove) -> Result<Move> {
        self.call(Method::POST, "moves", Some(new))
    }

    /// The latest, if there has been one.
    pub fn moves(&self) -> Result<Vec<Move>> {
        self.call(Method::GET, "moves", None::<()>)
    }

    pub fn reclaim(&self, name: &VolumeName) -> Result<Volume> {
        self.call(Method::POST, &format!("reclaims/{name}"), None::<()>)
    }

    pub fn export(&self, name: &LunName, access: &Access) -> Result<Lun> {
        self.call(Method::PATCH, &format!("exports/{name}"), Some(access))
    }

    pub fn unexport(&self, name: &LunName, withdrawal: &Withdrawal) -> Result<Lun> {
        self.call(Method::DELETE, &with_query(format!("exports/{name}"), withdrawal), None::<()>)
    }

    pub fn hosts(&self) -> Result<Vec<Session>> {
        self.call(Method::GET, "hosts", None::<()>)
    }

    pub fn read_path(&self) -> Result<ReadPath> {
        self.call(Method::GET, "read-path", None::<()>)
    }

    pub fn set_read_path(&self, read_path: Path) -> Result<ReadPath> {
        self.call(Method::PUT, "read-path", Some(ReadPath { read_path }))
    }

    pub fn stats(&self) -> Result<Stats> {
        self.call(Method::GET, "stats", None::<()>)
    }

    /// With each LUN's histograms, for [`Traffic::since`](super::Traffic::since).
    pub fn stats_with_histograms(&self) -> Result<Stats> {
        self.call(Method::GET, "stats?histograms=true", None::<()>)
    }

    fn on_group(
        &self,
        method: Method,
        name: &str,
        action: &str,
        body: Option<impl Serialize>,
    ) -> Result<Group> {
        check_name("group", name)?;
        self.call(method, &format!("groups/{name}{action}"), body)
    }

    fn on_pool(
        &self,
        method: Method,
        name: &str,
        action: &str,
        body: Option<impl Serialize>,
    ) -> Result<Pool> {
        check_name("pool", name)?;
        self.call(method, &format!("pools/{name}{action}"), body)
    }
}
