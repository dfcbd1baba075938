//! A fixed sample of the long campaign.

use std::process::{Command, ExitCode, Output};

use libtest_mimic::{Arguments, Trial};
use tracing_subscriber::filter::LevelFilter;

fn main() -> ExitCode {
    if std::env::args().any(|argument| argument == "--seeds" || argument == "--replay") {
        return stroop_sim::command_line().unwrap();
    }
    macro_rules! trials {
        ($($test:ident,)*) => {
            vec![$(Trial::test(stringify!($test), || {
                $test();
                Ok(())
            })),*]
        };
    }
    let trials = trials![
        a_sample_of_seeds_meets_every_kind_of_event_and_loses_nothing,
        a_seed_replays_exactly_whatever_ran_before_it_and_in_any_process,
        an_empty_or_malformed_range_of_seeds_is_refused,
    ];
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}

fn simulator(arguments: &[&str]) -> Output {
    Command::new(std::env::current_exe().unwrap()).args(arguments).output().unwrap()
}

fn a_sample_of_seeds_meets_every_kind_of_event_and_loses_nothing() {
    let output = simulator(&["--seeds", "0..400"]);
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && report.contains("\n400 seeds passed"), "{report}");
    let missed = report.lines().find(|line| line.trim_start().starts_with("0 "));
    assert_eq!(missed, None, "{report}");
}

fn a_seed_replays_exactly_whatever_ran_before_it_and_in_any_process() {
    let over_network = |seed: &u64| stroop_sim::Scenario::new(*seed).network.is_some();
    for seed in (0..6).chain((6..).filter(over_network).take(4)) {
        let replayed = simulator(&["--replay", &seed.to_string(), "--trace"]).stdout;
        let census = stroop_sim::run(seed, LevelFilter::OFF).to_string();
        assert!(String::from_utf8_lossy(&replayed).ends_with(&census), "seed {seed}");
    }
}

fn an_empty_or_malformed_range_of_seeds_is_refused() {
    for seeds in ["5..5", "9..2", "7", "a..b"] {
        let output = simulator(&["--seeds", seeds]);
        assert!(!output.status.success());
        assert!(String::from_utf8_lossy(&output.stderr).contains("expected A..B"));
    }
}
