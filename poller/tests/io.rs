use std::time::Duration;

use stroop_poller::net::{Allowance, BufferPool, Inbox, Listener, Outbox, Socket};
use stroop_poller::*;

#[test]
fn a_drive_reads_back_what_was_written_and_is_locked() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(16 << 20).unwrap();
    let drive = Drive::open(file.path()).unwrap();
    assert!(matches!(Drive::open(file.path()), Err(DriveError::InUse(_))));
    block_on(async move {
        // Every other page, so that the vectors do not join and exceed one call's limit.
        let pages: Pages = (0..4000u32).map(|n| Page::from_prefix(&n.to_le_bytes())).collect();
        let pages: Pages = pages.iter().step_by(2).cloned().collect();
        drive.write_durably(7, pages.clone()).await.unwrap();
        let back = drive.read(7, pages.len()).await.unwrap();
        assert!(back.iter().zip(&*pages).all(|(a, b)| **a == **b));
        file.as_file().set_len(4096).unwrap();
        assert!(drive.read(0, 2).await.is_err());
    })
    .unwrap();
}

#[test]
fn a_discard_punches_exactly_its_blocks_out_of_a_sparse_file_and_none_out_of_a_full_one() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(16 << 20).unwrap();
    block_on(async move {
        let (drive, ones) = (Drive::open(file.path()).unwrap(), Page::from_prefix(&[1]));
        drive.write(0, Pages::from_elem(ones.clone(), 8)).await.unwrap();
        drive.discard(2, 3).unwrap().await.unwrap();
        let firsts: Vec<u8> = drive.read(0, 8).await.unwrap().iter().map(|page| page[0]).collect();
        assert_eq!(firsts, [1, 1, 0, 0, 0, 1, 1, 1]);
        drive.write_durably(0, Pages::from_elem(ones, 4096)).await.unwrap();
        drop(drive);
        assert!(Drive::open(file.path()).unwrap().discard(2, 3).is_none());
    })
    .unwrap();
}

#[test]
fn headers_and_payloads_of_any_size_cross_a_socket_in_order() {
    let sizes = [0usize, 1, 4096, 16 << 10, 70_001, 1 << 20, 512, 3 << 20, 9];
    let body = |len: usize| (0..len).map(|n| (n % 253) as u8).collect::<Vec<u8>>();
    block_on(async move {
        let listener = Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let outbox = Outbox::new(Socket::connect(listener.local_addr().unwrap()).await.unwrap());
        let mut inbox = Inbox::new(listener.accept().await.unwrap(), &BufferPool::default());
        for len in sizes {
            outbox.bytes(&(len as u32).to_le_bytes());
            outbox.payload(Payload::copy_of(&body(len)));
        }
        for len in sizes {
            assert_eq!(u32::from_le_bytes(inbox.array().await.unwrap()) as usize, len);
            assert!(inbox.payload(len).await.unwrap().to_vec() == body(len));
        }
        drop(outbox);
        assert_eq!(inbox.peek(1).await.unwrap_err().kind(), std::io::ErrorKind::UnexpectedEof);
    })
    .unwrap();
}

#[test]
fn a_call_wakes_a_sleeping_core_and_its_answer_wakes_the_caller() {
    let runtime = Runtime::start(&allowed_cpus()[..1]).unwrap();
    let core = runtime.cores()[0].clone();
    block_on(async move {
        for round in 0..200u64 {
            sleep(Duration::from_micros(round)).await;
            let answer = core.call(move || async move {
                sleep(Duration::from_micros(round)).await;
                round * 2
            });
            assert_eq!(timeout(Duration::from_secs(60), answer).await, Some(round * 2));
        }
    })
    .unwrap();
}

#[test]
fn small_commands_get_buffers_while_other_connections_hold_the_whole_pool() {
    block_on(async {
        let pool = BufferPool::default();
        let moment = Duration::from_millis(1);
        let mut hoard = Vec::new();
        while let Some(credit) = timeout(moment, Allowance::new(&pool).take(128 << 10)).await {
            hoard.push(credit);
        }
        let quiet = Allowance::new(&pool);
        assert!(timeout(moment, quiet.take(Allowance::OWN)).await.is_some());
        assert!(timeout(moment, quiet.take(1 << 20)).await.is_none());
        hoard.clear();
        assert!(timeout(moment, quiet.take(1 << 20)).await.is_some());
    })
    .unwrap();
}
