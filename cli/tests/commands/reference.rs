//! The manual against the commands' own help.

use std::fs;

use crate::harness::*;

/// The lines under a heading of a command's help.
fn section<'a>(help: &'a str, heading: &'a str) -> impl Iterator<Item = &'a str> {
    let lines = help.lines().skip_while(move |line| *line != heading).skip(1);
    lines.take_while(|line| !line.is_empty())
}

/// What `pages` lack of `command`, its flags, and the commands under it.
fn omissions(site: &Site, pages: &[String], command: &str) -> Vec<String> {
    let help = site.ok(format!("{command} -h").trim_start_matches("stroop "));
    let under = section(&help, "Commands:").filter_map(|line| line.split_whitespace().next());
    // The benchmarks are no part of the stable command line.
    let under: Vec<&str> = under.filter(|name| !["help", "bench"].contains(name)).collect();
    if !under.is_empty() {
        let each = under.iter().map(|name| omissions(site, pages, &format!("{command} {name}")));
        return each.flatten().collect();
    }
    let pages: Vec<&String> = pages.iter().filter(|page| page.contains(command)).collect();
    if pages.is_empty() {
        return vec![command.into()];
    }
    let flag = |line: &str| Some(format!("--{}", line.split_once("--")?.1.split(' ').next()?));
    let flags = section(&help, "Options:").filter_map(flag);
    let own = flags.filter(|flag| !["--help", "--dir", "--json"].contains(&flag.as_str()));
    let missing = own.filter(|flag| !pages.iter().any(|page| page.contains(flag)));
    missing.map(|flag| format!("{command} {flag}")).collect()
}

#[test]
fn every_command_and_flag_is_in_the_manual() {
    let docs = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs")).unwrap();
    let paths = docs.map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| path.extension().is_some_and(|it| it == "md"));
    let pages: Vec<String> = paths.map(|path| fs::read_to_string(path).unwrap()).collect();
    assert_eq!(omissions(&Site::new(), &pages, "stroop"), [""; 0]);
}
