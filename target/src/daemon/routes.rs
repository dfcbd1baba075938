//! The routes of the management API.

use std::path::Path;

use poller::Payload;

use super::router::{Call, Json, PoolName, Query, Raw, Router};
use super::{creation, custody, drives, spanning};
use crate::api::*;

pub fn all() -> Router {
    let mut router = Router::default();
    for routes in [pools, volumes, luns, data, snapshots, spanning::all, server] {
        routes(&mut router);
    }
    router
}

impl Call {
    /// Records what was done to a pool, and gives the pool as it is now.
    async fn record(&self, pool: &str, command: String) -> Result<Pool, Error> {
        self.service.note(pool, command).await;
        self.control.pool(pool).await
    }
}

/// `flag` and then the paths, as words of a command, or nothing if there are no paths.
fn words(flag: &str, paths: &[impl AsRef<Path>]) -> String {
    let quoted = paths.iter().map(|path| format!(" {}", quote(&path.as_ref().to_string_lossy())));
    paths.first().map(|_| flag.to_owned()).into_iter().chain(quoted).collect()
}

fn force(given: bool) -> &'static str {
    if given { " --force" } else { "" }
}

fn medium(given: Medium) -> String {
    if given == Medium::default() { String::new() } else { format!(" --medium {}", given.name()) }
}

fn pools(router: &mut Router) {
    router.add("GET /v1/pools listPools: List the pools", async |call: Call, (), ()| {
        Ok(call.control.pools().await)
    });
    router.add(
        "POST /v1/pools createPool: Make a pool of drives",
        async |call: Call, (), Json::<NewPool>(new)| {
            creation::create_pool(&call.service, &mut *call.control.folder.lock().await, &new)
                .await?;
            let drives = [("", &new.drives), (" --log", &new.log), (" --spare", &new.spares)];
            let drives = drives.map(|(flag, paths)| words(flag, paths)).concat();
            let flags = medium(new.medium) + force(new.force);
            call.record(&new.name, format!("pool create {}{drives}{flags}", new.name)).await
        },
    );
    router.add(
        "POST /v1/pools/{pool}/add addRaidGroup: Grow a pool by a RAID group",
        async |call: Call, PoolName(name), Json::<NewRaidGroup>(new)| {
            drives::add_group(&call.control, &name, &new).await?;
            let (drives, flags) = (words("", &new.drives), medium(new.medium) + force(new.force));
            call.record(&name, format!("pool add {name}{drives}{flags}")).await
        },
    );
    router.add(
        "GET /v1/pools/{pool} getPool: Show a pool",
        async |call: Call, PoolName(name), ()| call.control.pool(&name).await,
    );
    router.add(
        "DELETE /v1/pools/{pool} destroyPool: Destroy a pool and all its data",
        async |call: Call, PoolName(name), ()| custody::destroy(&call.control, &name).await,
    );
    router.add(
        "GET /v1/pools/{pool}/history getHistory: List the commands that changed a pool",
        async |call: Call, PoolName(name), ()| {
            call.control.check_opened(&name).and_then(|()| call.service.history(&name))
        },
    );
    router.add(
        "POST /v1/pools/{pool}/export exportPool: Close a pool and forget it",
        async |call: Call, PoolName(name), ()| {
            call.service.note(&name, format!("pool export {name}")).await;
            custody::export(&call.control, &name).await
        },
    );
    router.add(
        "POST /v1/pools/{pool}/import importPool: Take in a pool, or try a faulted one again",
        async |call: Call, PoolName(name), Json::<Import>(import)| {
            let command =
                format!("pool import {name}{}{}", words("", &import.drives), force(import.force));
            custody::import(&call.control, &name, import).await?;
            call.record(&name, command).await
        },
    );
    router.add(
        "POST /v1/pools/{pool}/scrub scrubPool: Begin a scrub",
        async |call: Call, PoolName(name), ()| {
            drives::scrub(&call.control, &name).await?;
            call.record(&name, format!("pool scrub {name}")).await
        },
    );
    router.add(
        "POST /v1/pools/{pool}/replace replaceDrive: Put a new drive in the place of another",
        async |call: Call, PoolName(name), Json::<Replacement>(change)| {
            let paths = words("", &[Path::new(&change.old), &change.new]);
            let command = format!("pool replace {name}{paths}{}", force(change.force));
            drives::replace(&call.control, &name, change).await?;
            call.record(&name, command).await
        },
    );
    router.add(
        "POST /v1/pools/{pool}/add-spare addSpare: Add a hot spare",
        async |call: Call, PoolName(name), Json::<NewSpare>(spare)| {
            let command = format!(
                "pool spare add {name}{}{}",
                words("", &[&spare.drive]),
                force(spare.force)
            );
            drives::add_spare(&call.control, &name, spare).await?;
            call.record(&name, command).await
        },
    );
    router.add(
        "POST /v1/pools/{pool}/remove-spare removeSpare: Take a hot spare out",
        async |call: Call, PoolName(name), Json::<OldSpare>(spare)| {
            let command = format!("pool spare remove {name}{}", words("", &[&spare.drive]));
            drives::remove_spare(&call.control, &name, spare).await?;
            call.record(&name, command).await
        },
    );
}

fn volumes(router: &mut Router) {
    router.add("GET /v1/volumes listVolumes: List the volumes", async |call: Call, (), ()| {
        Ok(call.service.volumes().await)
    });
    router.add(
        "POST /v1/volumes createVolume: Make an empty volume",
        async |call: Call, (), Json::<NewVolume>(new)| {
            call.control.check_reachable(&new.name.pool)?;
            call.service.call(async |service| service.create_volume(new).await).await
        },
    );
    router.add(
        "GET /v1/volumes/{pool}/{volume} getVolume: Show a volume",
        async |call: Call, name: VolumeName, ()| call.service.volume(&name).await,
    );
    router.add(
        "DELETE /v1/volumes/{pool}/{volume} deleteVolume: Delete an empty volume",
        async |call: Call, name: VolumeName, ()| {
            call.service.call(async move |service| service.delete_volume(&name).await).await
        },
    );
    router.add(
        "PUT /v1/quotas/{pool}/{volume} setQuota: Set or lift a volume's quota",
        async |call: Call, name: VolumeName, Json(Quota { quota_bytes })| {
            call.service
                .call(async move |service| service.set_quota(&name, quota_bytes).await)
                .await
        },
    );
    router.add(
        "PUT /v1/schedules/{pool}/{volume} setSchedule: Set how many timed snapshots to keep",
        async |call: Call, name: VolumeName, Json::<Schedule>(counts)| {
            call.service.call(async move |service| service.set_schedule(&name, counts).await).await
        },
    );
}

fn luns(router: &mut Router) {
    router.add(
        "GET /v1/luns listLuns: List the LUNs, and those in snapshots that are exported",
        async |call: Call, (), ()| Ok(call.service.luns()),
    );
    router.add(
        "POST /v1/luns createLun: Make a LUN",
        async |call: Call, (), Json::<NewLun>(new)| {
            call.control.check_reachable(&new.name.pool)?;
            call.service.call(async |service| service.create_lun(new).await).await
        },
    );
    router.add(
        "GET /v1/luns/{pool}/{volume}/{lun} getLun: Show a LUN",
        async |call: Call, name: LunName, ()| call.service.lun(&name),
    );
    router.add(
        "DELETE /v1/luns/{pool}/{volume}/{lun} deleteLun: Destroy a LUN and its data",
        async |call: Call, name: LunName, ()| {
            call.service.call(async move |service| service.delete_lun(&name).await).await
        },
    );
    router.add(
        "PUT /v1/sizes/{pool}/{volume}/{lun} resizeLun: Change a LUN's size, and tell its hosts",
        async |call: Call, name: LunName, Json::<Resize>(resize)| {
            call.service.call(async move |service| service.resize_lun(&name, resize).await).await
        },
    );
    router.add(
        "PUT /v1/limits/{pool}/{volume}/{lun} setLimits: Replace a LUN's limits",
        async |call: Call, name: LunName, Json::<Limits>(limits)| {
            call.service.call(async move |service| service.set_limits(&name, limits).await).await
        },
    );
    router.add(
        "PATCH /v1/exports/{pool}/{volume}/{lun} exportLun: Replace the hosts of each protocol named",
        async |call: Call, name: LunName, Json::<Access>(access)| {
            call.service.call(async move |service| service.export(&name, access).await).await
        },
    );
    router.add(
        "DELETE /v1/exports/{pool}/{volume}/{lun} unexportLun: Take a LUN away from hosts",
        async |call: Call, name: LunName, Query::<Withdrawal>(what)| {
            call.service.call(async move |service| service.unexport(&name, what).await).await
        },
    );
}

/// The bytes are copied on this thread, which no host waits for.
fn data(router: &mut Router) {
    router.add(
        "GET /v1/extents/{pool}/{volume}/{lun} getExtents: Find where a LUN holds data",
        async |call: Call, name: LunName, Query(Offset { offset })| {
            call.service.call(async move |service| service.extents(&name, offset).await).await
        },
    );
    router.add(
        "GET /v1/data/{pool}/{volume}/{lun} readData: Read up to 1 MiB",
        async |call: Call, name: LunName, Query::<Range>(range)| {
            let data = call.service.call(async move |service| service.read(&name, range).await);
            Ok(Raw(data.await?.chunks().collect::<Vec<_>>().concat().into()))
        },
    );
    router.add(
        "PUT /v1/data/{pool}/{volume}/{lun} writeData: Write up to 1 MiB, while no host is connected",
        async |call: Call, name: LunName, (Query(Offset { offset }), Raw(bytes))| {
            let data = Payload::copy_of(&bytes);
            call.service.call(async move |service| service.write(&name, offset, data).await).await
        },
    );
    router.add(
        "DELETE /v1/data/{pool}/{volume}/{lun} unmapData: Make a hole, while no host is connected",
        async |call: Call, name: LunName, Query::<Range>(range)| {
            call.service.call(async move |service| service.unmap(&name, range).await).await
        },
    );
}

fn snapshots(router: &mut Router) {
    router.add(
        "GET /v1/snapshots listSnapshots: List the snapshots, each volume's oldest first",
        async |call: Call, (), Query::<SnapshotQuery>(query)| {
            query.volume.iter().try_for_each(|name| call.control.check_reachable(&name.pool))?;
            call.service.snapshots(query).await
        },
    );
    router.add(
        "POST /v1/snapshots createSnapshot: Take a snapshot of a volume",
        async |call: Call, (), Json(NewSnapshot { name })| {
            call.control.check_reachable(&name.pool)?;
            call.service.call(async move |service| service.create_snapshot(&name).await).await
        },
    );
    router.add(
        "GET /v1/snapshots/{pool}/{volume}@{snapshot} getSnapshot: Show a snapshot",
        async |call: Call, name: SnapshotName, ()| call.service.snapshot(&name),
    );
    router.add(
        "DELETE /v1/snapshots/{pool}/{volume}@{snapshot} deleteSnapshot: Destroy a snapshot",
        async |call: Call, name: SnapshotName, ()| {
            call.service.call(async move |service| service.delete_snapshot(&name).await).await
        },
    );
    router.add(
        "POST /v1/restores restore: Take a volume, or one LUN, back to a snapshot",
        async |call: Call, (), Json::<Restore>(restore)| {
            call.control.check_reachable(&restore.snapshot.pool)?;
            call.service.call(async |service| service.restore(restore).await).await
        },
    );
    router.add(
        "POST /v1/clones cloneLun: Make a writable thin copy of a LUN in a snapshot",
        async |call: Call, (), Json::<NewClone>(new)| {
            call.control.check_reachable(&new.name.pool)?;
            call.service.call(async |service| service.clone_lun(new).await).await
        },
    );
}

fn server(router: &mut Router) {
    router.add(
        "GET /v1/hosts listHosts: List who is connected to what",
        async |call: Call, (), ()| Ok(call.service.hosts()),
    );
    router.add("GET /v1/read-path getReadPath: Show the read path", async |call: Call, (), ()| {
        Ok(ReadPath { read_path: call.service.engine().read_path() })
    });
    router.add(
        "PUT /v1/read-path setReadPath: Switch the read path until the server stops",
        async |call: Call, (), Json::<ReadPath>(chosen)| {
            call.service.engine().set_read_path(chosen.read_path);
            tracing::info!(read_path = chosen.read_path.name(), "switched");
            Ok(chosen)
        },
    );
    router.add(
        "GET /v1/stats getStats: Show counters and latencies since the server started",
        async |call: Call, (), Query(StatsQuery { histograms })| {
            Ok(call.service.stats(&call.control.cpus, histograms).await)
        },
    );
    router.add("GET /v1/openapi.json describe: Describe this API", async |call: Call, (), ()| {
        Ok(call.control.router.describe())
    });
}
