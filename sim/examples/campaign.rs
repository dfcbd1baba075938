//! The simulator's command line. It is an example so that `cargo install --git` finds one program.

fn main() -> std::io::Result<std::process::ExitCode> {
    stroop_sim::command_line()
}
