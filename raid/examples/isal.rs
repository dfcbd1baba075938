//! Compares the speed of RAID-DP with that of ISA-L, on stripes that are in the processor's cache.
//!
//!     cargo run --release -p stroop-raid --example isal -- /usr/lib/x86_64-linux-gnu/libisal.so.2
#![allow(unsafe_code)]

use std::error::Error;
use std::ffi::c_int;
use std::hint::black_box;
use std::time::Instant;

use libloading::Library;
use poller::{PAGE_SIZE, Page};
use stroop_raid::{Kernel, decode, encode};

const ROUNDS: usize = 21;
const CALLS: u32 = 5000;

/// From `raid.h` and `erasure_code.h`.
type PqGen = unsafe extern "C" fn(c_int, c_int, *mut *mut u8) -> c_int;
type InitTables = unsafe extern "C" fn(c_int, c_int, *mut u8, *mut u8);
type EncodeData = unsafe extern "C" fn(c_int, c_int, c_int, *mut u8, *mut *mut u8, *mut *mut u8);

fn noise() -> Page {
    let mut page = Page::recycled();
    fastrand::fill(page.make_mut());
    page
}

fn seconds(work: &mut impl FnMut()) -> f64 {
    let began = Instant::now();
    (0..CALLS).for_each(|_| work());
    began.elapsed().as_secs_f64()
}

fn compare(name: &str, width: usize, mut ours: impl FnMut(), mut theirs: impl FnMut()) {
    let mut rounds =
        Vec::from_iter((0..ROUNDS).map(|_| (seconds(&mut ours), seconds(&mut theirs))));
    rounds.sort_by(|a, b| (a.1 / a.0).total_cmp(&(b.1 / b.0)));
    let [low, ratio, high] = [0, ROUNDS / 2, ROUNDS - 1].map(|at| rounds[at].1 / rounds[at].0);
    let rate = (width * PAGE_SIZE) as f64 * f64::from(CALLS) / rounds[ROUNDS / 2].0 / 1e9;
    println!("{name} {width:>2}+2: {rate:5.1} GB/s, {ratio:.2} of ISA-L ({low:.2} to {high:.2})");
}

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args_os().nth(1).ok_or("give the path of libisal.so")?;
    // SAFETY: the user says that this is ISA-L, whose functions have these types.
    let library = unsafe { Library::new(path) }?;
    // SAFETY: as above.
    let (pq_gen, init_tables, encode_data): (PqGen, InitTables, EncodeData) = unsafe {
        (
            *library.get(b"pq_gen")?,
            *library.get(b"ec_init_tables")?,
            *library.get(b"ec_encode_data")?,
        )
    };
    println!("The kernel is {}.", Kernel::best().name());
    for width in [4, 10, 26] {
        let mut stripe: Vec<Page> = (0..width).map(|_| noise()).collect();
        stripe.extend(encode(&Vec::from_iter(&stripe)));
        let mut own: Vec<Page> = (0..width + 2).map(|_| noise()).collect();
        let mut blocks: Vec<*mut u8> =
            own.iter_mut().map(|it| it.make_mut().as_mut_ptr()).collect();
        let (blocks, count, bytes) = (blocks.as_mut_ptr(), width as c_int, PAGE_SIZE as c_int);

        let data = Vec::from_iter(&stripe[..width]);
        // SAFETY: there are that many aligned blocks of that size.
        let theirs = || assert_eq!(unsafe { pq_gen(count + 2, bytes, blocks) }, 0);
        compare("encode", width, || drop(black_box(encode(&data))), theirs);

        // Its speed does not depend on the matrix, and inverting one is left out of its time.
        let mut matrix = Vec::from_iter((0..2 * width).map(|_| fastrand::u8(2..)));
        let mut tables = vec![0; 32 * matrix.len()];
        // SAFETY: the matrix has two rows of `count`, and each entry has 32 bytes of tables.
        unsafe { init_tables(count, 2, matrix.as_mut_ptr(), tables.as_mut_ptr()) };
        // SAFETY: the last two of the blocks are the outputs.
        let theirs = || unsafe {
            encode_data(bytes, count, 2, tables.as_mut_ptr(), blocks, blocks.add(width))
        };
        let mut left: Vec<Option<Page>> = stripe.iter().cloned().map(Some).collect();
        let ours = || {
            (left[0], left[2]) = (None, None);
            decode(black_box(&mut left));
        };
        compare("decode", width, ours, theirs);
        assert!(left.iter().zip(&stripe).all(|(got, was)| got.as_deref() == Some(was)));
    }
    Ok(())
}
