use std::rc::Rc;
use std::time::Duration;

use poller::timers::Trace;
use poller::{Payload, Runtime, allowed_cpus, block_on};
use stroop_block::memory::MemoryLun;
use stroop_block::reservations::Action::*;
use stroop_block::reservations::Type::*;
use stroop_block::reservations::{Host, MAX_REGISTRANTS, Notice, Refusal, Type};
use stroop_block::{Access, Attachment, Denied, Error, Info, Lun, Unit};
use uuid::Uuid;

fn unit() -> Unit<MemoryLun> {
    let info = Info {
        uuid: Uuid::nil(),
        size: 1 << 20,
        block_size: 512,
        read_only: false,
        boundary: None,
    };
    Unit::new(MemoryLun::new(info))
}

/// Odd numbers speak iSCSI, and even ones NVMe.
fn host(number: u64) -> Host {
    match number % 2 {
        0 => Host::Nvme(Uuid::from_u64_pair(0, number)),
        _ => Host::Iscsi { initiator: "iqn.a".into(), isid: number, target: "iqn.t".into() },
    }
}

/// Hosts 1, 2 and 3, each with its number as its key. The first holds the reservation.
async fn reserved(unit: &Unit<MemoryLun>, kind: Type) -> [Attachment<MemoryLun>; 3] {
    let hosts = [1, 2, 3].map(|number| unit.attach(host(number)));
    for (new, host) in (1..).zip(&hosts) {
        host.apply(Register { new }).await.unwrap();
    }
    hosts[0].apply(Reserve { key: 1, kind }).await.unwrap();
    hosts
}

fn rights(host: &Attachment<MemoryLun>) -> &'static str {
    match (host.admit(Access::Read), host.admit(Access::Write)) {
        (Ok(_), Ok(_)) => "rw",
        (Ok(_), Err(_)) => "r",
        (Err(_), _) => "",
    }
}

fn run(test: impl Future<Output = ()> + 'static) {
    block_on(test).unwrap();
}

#[test]
fn each_type_admits_whom_it_should_before_and_after_a_restart() {
    run(async {
        for (kind, registrant, stranger) in [
            (WriteExclusive, "r", "r"),
            (ExclusiveAccess, "", ""),
            (WriteExclusiveRegistrantsOnly, "rw", "r"),
            (ExclusiveAccessRegistrantsOnly, "rw", ""),
            (WriteExclusiveAllRegistrants, "rw", "r"),
            (ExclusiveAccessAllRegistrants, "rw", ""),
        ] {
            let unit = unit();
            let early = unit.attach(host(4));
            let [holder, second, _] = reserved(&unit, kind).await;
            assert_eq!([&holder, &second, &early].map(rights), ["rw", registrant, stranger]);
            let restarted = Unit::new(unit.lun().clone());
            let later = [1, 2, 4].map(|number| rights(&restarted.attach(host(number))));
            assert_eq!(later, ["rw", registrant, stranger]);
        }
    });
}

#[test]
fn a_wrong_key_or_type_changes_nothing() {
    run(async {
        let unit = unit();
        let [holder, second, _] = reserved(&unit, WriteExclusive).await;
        let (before, kind) = (unit.reservations(), ExclusiveAccess);
        for action in [
            Register { new: 9 },
            Replace { key: Some(9), new: 8 },
            Unregister { key: Some(9) },
            SetKey { key: Some(0), new: 8 },
            Reserve { key: 2, kind: WriteExclusive },
            Clear { key: 1 },
            Preempt { key: 2, victim: 9, kind, abort: false },
        ] {
            assert_eq!(second.apply(action).await, Err(Refusal::Conflict));
        }
        let nobody = Preempt { key: 2, victim: 0, kind, abort: false };
        assert_eq!(second.apply(nobody).await, Err(Refusal::ZeroVictim));
        assert_eq!(holder.apply(Release { key: 1, kind }).await, Err(Refusal::WrongType));
        assert_eq!(second.apply(Release { key: 2, kind }).await, Ok(()));
        assert_eq!(unit.reservations(), before);
    });
}

#[test]
fn other_hosts_are_told_what_happened_to_them() {
    use Notice::*;
    run(async {
        let (kind, shared) = (WriteExclusiveRegistrantsOnly, WriteExclusiveAllRegistrants);
        let preempt = |victim, kind| Preempt { key: 2, victim, kind, abort: false };
        let (gone, released) = (Some(RegistrationPreempted), Some(ReservationReleased));
        let cleared = Some(ReservationPreempted);
        for (held, actor, action, told, left) in [
            (kind, 0, Release { key: 1, kind }, [None, released, released], None),
            (kind, 0, Unregister { key: None }, [None, released, released], None),
            (shared, 0, Unregister { key: None }, [None; 3], Some(shared)),
            (kind, 1, Clear { key: 2 }, [cleared, None, cleared], None),
            (kind, 1, preempt(1, kind), [gone, None, None], Some(kind)),
            (kind, 1, preempt(1, shared), [gone, None, released], Some(shared)),
            (kind, 1, preempt(3, shared), [None, None, gone], Some(kind)),
            (shared, 1, preempt(0, kind), [gone, None, gone], Some(kind)),
        ] {
            let unit = unit();
            let hosts = reserved(&unit, held).await;
            hosts[actor].apply(action).await.unwrap();
            assert_eq!(hosts.each_ref().map(Attachment::take_notice), told, "{action:?}");
            assert_eq!(unit.reservations().kind, left);
        }
    });
}

#[test]
fn preempt_and_abort_waits_for_a_write_on_another_core() {
    let runtime = Runtime::start(&allowed_cpus()[..1]).unwrap();
    let core = runtime.cores()[0].clone();
    run(async move {
        let unit = unit();
        let [survivor, victim, _] = reserved(&unit, WriteExclusiveRegistrantsOnly).await;
        let waiting = victim.admit(Access::Write).unwrap();
        let other_queue = unit.attach(host(2));
        core.call(move || async move {
            let queue = Rc::new(other_queue);
            let (writer, mut trace) = (queue.clone(), Trace::UNTIMED);
            queue.lun().set_delay(Duration::from_millis(200));
            poller::spawn(async move {
                let _guard = writer.begin_write(waiting).await.unwrap();
                writer.lun().write(0, Payload::copy_of(&[1; 512]), &mut trace).await.unwrap();
            });
            poller::yield_now().await;
            queue.lun().set_delay(Duration::ZERO);
        })
        .await;
        let kind = WriteExclusiveRegistrantsOnly;
        survivor.apply(Preempt { key: 1, victim: 2, kind, abort: true }).await.unwrap();
        assert!(unit.lun().extent(0).await.unwrap().mapped);
        victim.apply(Register { new: 2 }).await.unwrap();
        assert_eq!(victim.begin_write(waiting).await.err(), Some(Denied::Aborted));
        assert_eq!(rights(&victim), "rw");
    });
}

#[test]
fn a_change_that_cannot_be_stored_does_not_take_effect() {
    run(async {
        let unit = unit();
        let [holder, second, _] = reserved(&unit, ExclusiveAccess).await;
        unit.lun().set_failure(Some(Error::Offline));
        assert_eq!(holder.apply(Clear { key: 1 }).await, Err(Refusal::Store(Error::Offline)));
        assert_eq!((rights(&second), second.take_notice()), ("", None));
    });
}

#[test]
fn reservations_of_an_unknown_version_stop_writes_until_a_host_registers() {
    run(async {
        let unit = unit();
        reserved(&unit, WriteExclusive).await;
        let newer =
            unit.lun().saved_reservations().unwrap().replace("\"version\":1", "\"version\":2");
        unit.lun().save_reservations(Some(newer)).await.unwrap();
        let holder = Unit::new(unit.lun().clone()).attach(host(1));
        assert_eq!(rights(&holder), "r");
        holder.apply(Register { new: 1 }).await.unwrap();
        assert_eq!(rights(&holder), "rw");
    });
}

#[test]
fn reserve6_shuts_out_both_protocols_until_a_reset_or_its_holders_end() {
    run(async {
        let unit = unit();
        let [first, nvme, second] = [1, 2, 3].map(|number| unit.attach(host(number)));
        first.set_exclusive(true).await.unwrap();
        second.set_exclusive(false).await.unwrap();
        assert_eq!([&first, &nvme, &second].map(rights), ["rw", "", ""]);
        assert_eq!(nvme.apply(Register { new: 2 }).await, Err(Refusal::Conflict));
        unit.reset().await;
        assert_eq!([nvme.take_notice(), second.take_notice()], [None, Some(Notice::Reset)]);
        second.set_exclusive(true).await.unwrap();
        drop(second);
        nvme.apply(Register { new: 2 }).await.unwrap();
        assert_eq!(first.set_exclusive(true).await, Err(Refusal::Conflict));
    });
}

#[test]
fn registrants_are_limited() {
    run(async {
        let unit = unit();
        for number in 0..=MAX_REGISTRANTS {
            let outcome = unit.attach(host(number as u64)).apply(Register { new: 1 }).await;
            assert_eq!(outcome.err(), (number == MAX_REGISTRANTS).then_some(Refusal::TooMany));
        }
    });
}
