//! Which requests a load is made of.

use serde::Serialize;

/// Of the requests in [`Pattern::Mixed`], the percentage that is sequential (*Read paths* §6.3).
const MIXED_SEQUENTIAL: u8 = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Pattern {
    Random,
    /// One stream of reads and one of writes on each connection
    Sequential,
    /// 40% sequential and 60% random
    Mixed,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Workload {
    pub pattern: Pattern,
    #[serde(rename = "size_bytes")]
    pub size: usize,
    pub read_percent: u8,
    /// The most requests in flight on each connection.
    pub depth: usize,
}

impl Workload {
    pub const fn reads(pattern: Pattern, size: usize, depth: usize) -> Workload {
        Workload { pattern, size, read_percent: 100, depth }
    }

    pub const fn writes(pattern: Pattern, size: usize, depth: usize) -> Workload {
        Workload { pattern, size, read_percent: 0, depth }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub offset: u64,
    pub len: usize,
    pub is_write: bool,
}

/// Makes workloads' requests. Its streams carry on from one run to the next, as a host's would.
pub struct Generator {
    pub dice: fastrand::Rng,
    span: u64,
    /// For each connection, where its reads and its writes have got to.
    streams: Vec<[u64; 2]>,
}

impl Generator {
    pub fn new(seed: u64, span: u64, connections: usize) -> Generator {
        let mut dice = fastrand::Rng::with_seed(seed);
        let (start, gap) = (dice.u64(..span), span / connections as u64);
        let streams = (0..connections as u64)
            .map(|index| [0, gap / 2].map(|lead| (start + index * gap + lead) % span))
            .collect();
        Generator { dice, span, streams }
    }

    pub fn next(&mut self, workload: &Workload, connection: usize) -> Request {
        let is_write = self.dice.u8(..100) >= workload.read_percent;
        let sequential = match workload.pattern {
            Pattern::Random => false,
            Pattern::Sequential => true,
            Pattern::Mixed => self.dice.u8(..100) < MIXED_SEQUENTIAL,
        };
        let size = workload.size as u64;
        let places = self.span / size;
        let place = if sequential {
            let stream = &mut self.streams[connection][usize::from(is_write)];
            let place = *stream / size % places;
            *stream = (place + 1) * size;
            place
        } else {
            self.dice.u64(..places)
        };
        Request { offset: place * size, len: workload.size, is_write }
    }
}

/// Requests that cover `span` once, in order or scattered.
pub fn sweep(span: u64, workload: Workload) -> impl Iterator<Item = Request> {
    /// A prime, so that stepping by it visits every place. It has no pattern in its bits.
    const STEP: u128 = 11_400_714_819_323_198_549;
    let size = workload.size as u64;
    let places = span.div_ceil(size);
    let step = if workload.pattern == Pattern::Sequential { 1 } else { STEP };
    (0..places).map(move |index| {
        let offset = (u128::from(index) * step % u128::from(places)) as u64 * size;
        Request {
            offset,
            len: size.min(span - offset) as usize,
            is_write: workload.read_percent == 0,
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_covers_every_byte_once() {
        let span = 1000 * 4096 + 512;
        for pattern in [Pattern::Sequential, Pattern::Random] {
            let mut requests: Vec<_> = sweep(span, Workload::reads(pattern, 8192, 1)).collect();
            assert_eq!(requests.is_sorted_by_key(|r| r.offset), pattern == Pattern::Sequential);
            requests.sort_by_key(|request| request.offset);
            let end = requests.iter().fold(0, |end, request| {
                assert_eq!(request.offset, end);
                end + request.len as u64
            });
            assert_eq!(end, span);
        }
    }

    #[test]
    fn the_mix_has_its_shares_of_reads_and_of_sequential_requests() {
        let workload = Workload { read_percent: 40, ..Workload::reads(Pattern::Mixed, 8192, 1) };
        let mut generator = Generator::new(1, 1 << 40, 1);
        let (mut reads, mut sequential) = (0, 0);
        for _ in 0..10_000 {
            let before = generator.streams[0];
            reads += i32::from(!generator.next(&workload, 0).is_write);
            sequential += i32::from(generator.streams[0] != before);
        }
        assert!((3800..4200).contains(&reads) && (3800..4200).contains(&sequential));
    }
}
