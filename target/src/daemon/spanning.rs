//! The routes for what spans pools and servers: groups, moves and replication.

use replica::Frame;

use super::router::{Call, GroupName, Json, Query, Raw, Router};
use crate::api::*;

pub fn all(router: &mut Router) {
    groups(router);
    moves(router);
    streams(router);
}

fn groups(router: &mut Router) {
    router.add("GET /v1/groups listGroups: List the groups", async |call: Call, (), ()| {
        Ok(call.service.call(async |service| service.groups().await).await)
    });
    router.add(
        "POST /v1/groups createGroup: Make a volume with a member in each of some pools",
        async |call: Call, (), Json::<NewGroup>(new)| {
            new.pools.iter().try_for_each(|pool| call.control.check_opened(pool))?;
            let part_bytes = flexgroup::PART_BYTES;
            call.service
                .call(async move |service| service.create_group(new, part_bytes).await)
                .await
        },
    );
    router.add(
        "GET /v1/groups/{group} getGroup: Show a group's members, tables and balance",
        async |call: Call, GroupName(name), ()| {
            call.service.call(async move |service| service.group(&name).await).await
        },
    );
    router.add(
        "DELETE /v1/groups/{group} deleteGroup: Destroy a group and all its data",
        async |call: Call, GroupName(name), ()| {
            call.service.call(async move |service| service.delete_group(&name).await).await
        },
    );
    router.add(
        "POST /v1/groups/{group}/expand expandGroup: Add members",
        async |call: Call, GroupName(name), Json::<Expansion>(more)| {
            more.pools.iter().try_for_each(|pool| call.control.check_opened(pool))?;
            call.service.call(async move |service| service.expand_group(&name, more).await).await
        },
    );
    router.add(
        "POST /v1/groups/{group}/rebalance rebalanceGroup: Begin to move parts between members",
        async |call: Call, GroupName(name), ()| {
            call.service.call(async move |service| service.rebalance(&name).await).await
        },
    );
}

fn moves(router: &mut Router) {
    router.add("GET /v1/moves listMoves: Show the latest move", async |call: Call, (), ()| {
        Ok(call.service.moves())
    });
    router.add(
        "POST /v1/moves moveVolume: Begin to move a volume or a member to another pool",
        async |call: Call, (), Json::<NewMove>(new)| {
            call.control.check_reachable(&new.volume.pool)?;
            call.control.check_opened(&new.pool)?;
            call.service.call(async |service| service.move_volume(new).await).await
        },
    );
    router.add(
        "POST /v1/reclaims/{pool}/{volume} reclaimVolume: Give up on a move to a pool that is lost",
        async |call: Call, name: VolumeName, ()| {
            call.service.call(async move |service| service.reclaim(&name).await).await
        },
    );
}

/// Frames are copied and checksummed on this thread, which no host waits for.
fn streams(router: &mut Router) {
    router.add(
        "GET /v1/streams/{pool}/{volume}@{snapshot} sendFrame: Make one frame of a stream",
        async |call: Call, name: SnapshotName, Query::<StreamQuery>(query)| {
            let frame = call.service.call(async move |service| service.send(&name, query).await);
            Ok(Raw(frame.await?.encode().into()))
        },
    );
    router.add(
        "PUT /v1/receipts/{pool}/{volume} receiveFrame: Take one frame of a stream",
        async |call: Call, name: VolumeName, (Query(ReceiveQuery { force }), Raw(bytes))| {
            let frame = Frame::decode(&bytes).map_err(|it| Code::Invalid.error(it.to_string()))?;
            call.service.call(async move |service| service.receive(&name, frame, force).await).await
        },
    );
    router.add(
        "GET /v1/receipts/{pool}/{volume} getReceipt: Show where an unfinished stream must go on",
        async |call: Call, name: VolumeName, ()| {
            call.service.call(async move |service| service.receipt(&name).await).await
        },
    );
    router.add(
        "DELETE /v1/receipts/{pool}/{volume} abortReceiving: Drop an unfinished stream",
        async |call: Call, name: VolumeName, Query::<AbortQuery>(query)| {
            call.service
                .call(async move |service| service.abort_receiving(&name, query).await)
                .await
        },
    );
    router.add(
        "GET /v1/changes/{pool}/{volume}@{snapshot} getChanges: List what differs between snapshots",
        async |call: Call, name: SnapshotName, Query::<ChangesQuery>(query)| {
            call.service.call(async move |service| service.changes(&name, query).await).await
        },
    );
}
