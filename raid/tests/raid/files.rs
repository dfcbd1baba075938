//! The production layout on real files and real cores.

use std::fs::File;
use std::path::PathBuf;

use futures_util::future::join_all;
use poller::{Drive, Page, Runtime, allowed_cpus, block_on};
use stroop_raid::*;
use tempfile::TempDir;

use crate::fixture::*;

struct Files(TempDir);

impl Files {
    fn new(bytes: u64) -> Files {
        let files = Files(TempDir::new().unwrap());
        (0..6).for_each(|index| File::create(files.path(index)).unwrap().set_len(bytes).unwrap());
        files
    }

    fn path(&self, index: usize) -> PathBuf {
        self.0.path().join(index.to_string())
    }

    fn truncate(&self, index: usize, bytes: u64) {
        File::options().write(true).open(self.path(index)).unwrap().set_len(bytes).unwrap();
    }

    fn drives(&self) -> Vec<Drive> {
        (0..6).map(|index| Drive::open(&self.path(index)).unwrap()).collect()
    }

    async fn create(&self) -> Result<Array, Error> {
        let plan = Plan { layout: Layout::default(), ..plan(vec![self.drives()], vec![]) };
        Ok(Array::create(plan, b"").await?.0)
    }
}

#[test]
fn areas_follow_the_medium_and_shingled_ones_start_on_a_zone() {
    block_on(async {
        for (medium, stripes) in [(Medium::Hdd, 4096), (Medium::Shingled, 65536)] {
            let (files, layout) = (Files::new(1 << 40), Layout { medium, ..Layout::default() });
            let plan = Plan { layout, ..plan(vec![files.drives()], vec![]) };
            let (array, _) = Array::create(plan, b"").await.unwrap();
            let area = array.geometry().area(AaNumber(5));
            let (_, block) = array.topology().locate(area.first).map(|(_, at)| ((), at)).unwrap();
            assert_eq!((area.stripes, block % 65536 == 0), (stripes, medium == Medium::Shingled));
        }
    })
    .unwrap();
}

#[test]
fn default_sizes_give_enough_areas_and_waste_little() {
    block_on(async {
        for (bytes, stripes, log) in
            [(256 << 20, 64, 2048), (1 << 30, 128, 8192), (1 << 40, 16384, 65536)]
        {
            let array = Files::new(bytes).create().await.unwrap();
            let geometry = array.geometry();
            assert_eq!((geometry.area(AaNumber(0)).stripes, array.log_blocks()), (stripes, log));
            assert!(geometry.areas() >= 256 && geometry.blocks() * 4096 > 4 * bytes / 100 * 96);
        }
        assert!(matches!(refusal(Files::new(255 << 20).create().await), Error::TooSmall { .. }));
    })
    .unwrap();
}

#[test]
fn truncated_files_fail_and_grown_ones_carry_on() {
    block_on(async {
        let files = Files::new(256 << 20);
        let array = files.create().await.unwrap();
        fill(&array, 0).await.unwrap();
        array.commit_root(2, b"two").await.unwrap();
        files.truncate(0, 0);
        verify(&array, [0]).await;
        array.commit_root(3, b"three").await.unwrap();
        assert_eq!(out(&array), [0]);
        drop(Drive::open(&files.path(0)).expect("a failed drive is released"));
        drop(array);

        files.truncate(1, 100 << 20);
        files.truncate(2, 300 << 20);
        let (array, root) = Array::open(found(files.drives()).await, false).await.unwrap();
        assert_eq!((out(&array), &root.payload[..]), (vec![0, 1], &b"three"[..]));
        verify(&array, [0]).await;
        assert_eq!(array.scrub_labels().await, Ok(Findings::default()));
        let dump =
            serde_json::to_value(inspect(&Drive::open(&files.path(1)).unwrap()).await).unwrap();
        assert_eq!(dump["labels"][0]["valid"]["name"], "tank");
    })
    .unwrap();
}

#[test]
fn several_cores_write_while_drives_are_failed_under_them() {
    let runtime = Runtime::start(&allowed_cpus()[..allowed_cpus().len().min(2)]).unwrap();
    let cores = runtime.cores().to_vec();
    block_on(async move {
        let files = Files::new(256 << 20);
        let array = files.create().await.unwrap();
        let writer = |aa: u32| {
            let array = array.clone();
            cores[aa as usize % cores.len()].call(move || async move {
                let area = array.geometry().area(AaNumber(aa));
                for first in (0..area.stripes).step_by(16) {
                    let column =
                        |at| (first..first + 16).map(move |it| contents(area.pvbn(it, at)));
                    let pages = (0..area.width).flat_map(column).collect();
                    array.write_tetris(AaNumber(aa), first, pages).await.unwrap();
                    let record = [Page::zeroed()].into_iter().collect();
                    array.write_log(aa as usize, first.into(), record).await.unwrap();
                    if first == 32 && aa < 2 {
                        array.report(area.first, &std::io::ErrorKind::TimedOut.into());
                    }
                }
            })
        };
        join_all((0..6).map(writer)).await;
        array.commit_root(2, b"").await.unwrap();
        assert_eq!(out(&array), [0, 1]);
        for aa in (0..6).map(AaNumber) {
            let stripes = 0..array.geometry().area(aa).stripes;
            assert_eq!(array.scrub_stripes(aa, stripes, judge).await, Ok(Findings::default()));
        }
    })
    .unwrap();
}
