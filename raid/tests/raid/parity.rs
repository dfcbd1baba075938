use poller::{PAGE_SIZE, Page};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use stroop_raid::{GROUP_DRIVES, Kernel, checksum, decode, encode};

fn data(seed: u64, width: usize) -> Vec<Page> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let page = |_| {
        let mut page = Page::zeroed();
        if rng.u8(..8) > 0 {
            rng.fill(page.make_mut());
        }
        page
    };
    (0..width).map(page).collect()
}

/// The code as `docs/raid.md` defines it, a byte at a time.
fn by_definition(data: &[Page]) -> [[u8; PAGE_SIZE]; 2] {
    let (mut rows, mut diagonals) = ([0; PAGE_SIZE], [0; PAGE_SIZE]);
    for page in data {
        rows.iter_mut().zip(page.iter()).for_each(|(sum, byte)| *sum ^= byte);
    }
    let blocks = std::iter::once(&rows).chain(data.iter().map(|page| &**page));
    for (index, block) in blocks.enumerate() {
        for (at, byte) in block.iter().enumerate() {
            let diagonal = (at / 16 + 4 * index) % 257;
            if diagonal < 256 {
                diagonals[diagonal * 16 + at % 16] ^= byte;
            }
        }
    }
    [rows, diagonals]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 8,
        rng_seed: RngSeed::Fixed(257),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_kernel_equals_the_definition_at_every_width(seed: u64) {
        for width in 1..=GROUP_DRIVES.end() - 2 {
            let data = data(seed, width);
            let blocks: Vec<_> = data.iter().map(|page| &**page).collect();
            let expected = by_definition(&data);
            for kernel in Kernel::available() {
                let (mut row, mut diagonal) = ([0xaa; PAGE_SIZE], [0x55; PAGE_SIZE]);
                kernel.encode(&blocks, &mut row, &mut diagonal);
                prop_assert!([row, diagonal] == expected, "{} at width {width}", kernel.name());
            }
        }
    }

    #[test]
    fn any_one_or_two_lost_columns_decode_at_every_width(seed: u64) {
        for width in 1..=GROUP_DRIVES.end() - 2 {
            let mut stripe = data(seed, width);
            stripe.extend(encode(&stripe.iter().collect::<Vec<_>>()));
            for (a, b) in (0..width + 2).flat_map(|a| (0..=a).map(move |b| (a, b))) {
                let mut left: Vec<_> = stripe.iter().cloned().map(Some).collect();
                (left[a], left[b]) = (None, None);
                decode(&mut left);
                let whole = left.iter().zip(&stripe).all(|(x, y)| x.as_deref() == Some(y));
                prop_assert!(whole, "columns {a} and {b} at width {width}");
            }
        }
    }
}

#[test]
fn three_lost_columns_stay_lost() {
    let mut stripe = [None, None, None, Some(Page::zeroed()), Some(Page::zeroed())];
    decode(&mut stripe);
    assert_eq!(stripe.iter().flatten().count(), 2);
}

#[test]
fn the_checksum_is_xxh3() {
    assert_eq!(checksum(b""), 0x2d06_8005_38d3_94c2);
}
