//! Both initiators, against Stroop's own servers and against peers that go wrong.

use std::time::Duration;

use block::memory::MemoryLun;
use block::{Info, Unit};
use poller::Payload;
use poller::net::{BufferPool, Listener, Outbox, Socket};
use stroop_bench::initiator::{Address, Connection, Error, Initiator, Options, Protocol};
use stroop_bench::load::{Load, Pace, Pattern, Until, Workload, connect};

const SIZE: u64 = 8 << 20;
const PROTOCOLS: [Protocol; 2] = [Protocol::Nvme, Protocol::Iscsi];

/// Listens on loopback, and gives each connection to `serve`.
fn listen<F>(protocol: Protocol, serve: impl Fn(Socket) -> F + 'static) -> Address
where
    F: Future<Output = ()> + 'static,
{
    let listener = Listener::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let portal = listener.local_addr().unwrap();
    poller::spawn(async move {
        loop {
            poller::spawn(serve(listener.accept().await.unwrap()));
        }
    });
    let prefix = if protocol == Protocol::Nvme { "nqn" } else { "iqn" };
    Address { protocol, portal, name: format!("{prefix}.2026-12.test:disk"), unit: 1 }
}

/// A server with one LUN, that hands each of its sockets to `note` too.
fn server(protocol: Protocol, note: impl Fn(&Socket) + 'static) -> (Address, MemoryLun) {
    let info = Info {
        uuid: Default::default(),
        size: SIZE,
        block_size: 512,
        read_only: false,
        boundary: None,
    };
    let lun = MemoryLun::new(info);
    let servers =
        (nvmeof::Server::new(BufferPool::default()), iscsi::Server::new(BufferPool::default()));
    let (nvme, iscsi) = servers.clone();
    let address = listen(protocol, move |socket| {
        note(&socket);
        let (nvme, iscsi) = servers.clone();
        async move {
            match protocol {
                Protocol::Nvme => nvme.serve(socket).await,
                Protocol::Iscsi => iscsi.serve(socket).await,
            }
        }
    });
    let (name, unit) = (address.name.clone(), Unit::new(lun.clone()));
    match protocol {
        Protocol::Nvme => nvme.export(nvmeof::Export {
            nqn: name,
            namespaces: [(1, unit)].into(),
            hosts: nvmeof::Hosts::Any,
        }),
        Protocol::Iscsi => iscsi.export(iscsi::Export {
            iqn: name,
            luns: [(1, unit)].into(),
            hosts: iscsi::Hosts::Any,
            chap: None,
        }),
    }
    (address, lun)
}

async fn open(address: &Address) -> Connection {
    Connection::open(address, &Options::default()).await.unwrap()
}

fn for_both(test: impl AsyncFn(Protocol) + 'static) {
    let both = async move {
        for protocol in PROTOCOLS {
            test(protocol).await;
        }
    };
    poller::block_on(both).unwrap();
}

#[test]
fn loads_of_every_size_verify_with_and_without_digests() {
    for_both(async |protocol| {
        let (address, _) = server(protocol, |_| {});
        for digests in [false, true] {
            let options = Options { digests, ..Options::default() };
            let connections = connect(&address, &options, 2).await.unwrap();
            let load = Load::new(connections, None, Some(512)).unwrap();
            load.fill().await.unwrap();
            // The first is deeper than either server's window.
            for (size, depth, count) in [(512, 1100, 4000), (33 * 512, 8, 200), (1 << 20, 2, 20)] {
                let mix = Workload { pattern: Pattern::Mixed, size, read_percent: 50, depth };
                load.run(mix, Pace::Closed, Until::Requests(count)).await.unwrap();
            }
            assert_eq!(load.read_back().await.unwrap().bytes, SIZE);
        }
    });
}

#[test]
fn unmap_and_compare_and_write_do_as_they_say() {
    for_both(async |protocol| {
        let disk = open(&server(protocol, |_| {}).0).await;
        let of = |byte| Payload::copy_of(&[byte; 4096]);
        disk.write(8192, of(1)).await.unwrap();
        assert_eq!(disk.compare_and_write(8192, of(2), of(3)).await, Err(Error::Miscompare));
        disk.compare_and_write(8192, of(1), of(4)).await.unwrap();
        disk.unmap(8192, 512).await.unwrap();
        assert_eq!(disk.read(8192, 1024).await.unwrap().to_vec(), [[0; 512], [4; 512]].concat());
    });
}

#[test]
fn a_failed_command_leaves_the_connection_working() {
    for_both(async |protocol| {
        let (address, lun) = server(protocol, |_| {});
        let disk = open(&address).await;
        for (offset, len) in [(SIZE, 512), (1, 512), (0, 0), (0, 2 << 20), (u64::MAX - 511, 1024)] {
            assert_eq!(disk.read(offset, len).await.unwrap_err(), Error::Range);
        }
        lun.set_failure(Some(block::Error::NoSpace));
        assert_eq!(disk.write(0, Payload::zeroed(512)).await, Err(Error::NoSpace));
        lun.set_failure(Some(block::Error::Damaged));
        assert!(matches!(disk.read(0, 512).await, Err(Error::Failed(_))));
        lun.set_failure(None);
        assert_eq!(disk.read(0, 512).await.unwrap().len(), 512);
    });
}

#[test]
fn the_reply_to_a_dropped_command_is_not_taken_for_another() {
    for_both(async |protocol| {
        let (address, lun) = server(protocol, |_| {});
        let disk = open(&address).await;
        disk.write(0, Payload::copy_of(&[7; 512])).await.unwrap();
        lun.set_delay(Duration::from_millis(20));
        assert!(poller::timeout(Duration::ZERO, disk.read(512, 512)).await.is_none());
        assert_eq!(disk.read(0, 512).await.unwrap().to_vec(), [7; 512]);
    });
}

#[test]
fn a_cut_connection_fails_this_command_and_the_next() {
    for_both(async |protocol| {
        let (sockets, accepted) = std::sync::mpsc::channel();
        let (address, lun) = server(protocol, move |socket| drop(sockets.send(socket.clone())));
        let disk = open(&address).await;
        lun.set_delay(Duration::from_secs(60));
        poller::spawn(async move { accepted.try_iter().for_each(|socket| socket.shutdown()) });
        assert!(matches!(disk.read(0, 512).await, Err(Error::Lost(_))));
        assert!(matches!(disk.unmap(0, 512).await, Err(Error::Lost(_))));
    });
}

#[test]
fn a_target_that_falls_silent_is_given_up() {
    for_both(async |protocol| {
        let (address, lun) = server(protocol, |_| {});
        lun.set_delay(Duration::from_secs(60));
        let options = Options { patience: Duration::from_millis(200), ..Options::default() };
        let reading = async { Connection::open(&address, &options).await?.read(0, 512).await };
        assert!(reading.await.unwrap_err().to_string().contains("no answer"));
    });
}

#[test]
fn unknown_names_and_units_are_refused() {
    for_both(async |protocol| {
        let (address, _) = server(protocol, |_| {});
        let unknown = format!("{}2", address.name);
        for wrong in [Address { name: unknown, ..address.clone() }, Address { unit: 2, ..address }]
        {
            let outcome = Connection::open(&wrong, &Options::default()).await;
            assert!(matches!(outcome, Err(Error::Refused(_))), "{wrong}: {:?}", outcome.err());
        }
    });
}

#[test]
fn a_server_of_another_protocol_is_named_as_such() {
    for_both(async |protocol| {
        let address = listen(protocol, |socket| async move {
            let outbox = Outbox::new(socket);
            outbox.bytes("HTTP/1.1 400 Bad Request\r\n".repeat(9).as_bytes());
            std::future::pending().await
        });
        let error = Connection::open(&address, &Options::default()).await.err().unwrap();
        assert!(error.to_string().contains("does not speak"), "{error}");
    });
}
