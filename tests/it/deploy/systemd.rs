//! The commands and the environment file of `examples/promtier.service`.

use std::process::Command;

use super::container::{Container, Hosts, new_address};
use super::example;
use crate::process::{Outcome, eventually};

#[test]
fn the_unit_starts_with_the_example_files_and_its_reload_fails_for_a_faulty_one() {
    let unit = example("promtier.service");
    let line = |key: &str| unit.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).unwrap();
    let mut machine = Container::new(&new_address(), &Hosts::new());
    let config = example("promtier.toml");
    machine.put("/etc/promtier/promtier.toml", &config);
    // Each variable that the file has as a comment is put in force.
    assert_eq!(line("EnvironmentFile"), "-/etc/promtier/promtier.env");
    let environment = example("promtier.env");
    let pairs = environment.lines().filter_map(|line| line.strip_prefix('#')?.split_once('='));
    machine
        .variables
        .extend(pairs.filter(|(name, _)| !name.contains(' ')).map(|(name, value)| (name.into(), value.into())));

    machine.start(Command::new("/bin/sh"), &["-c", &format!("exec {}", line("ExecStart"))]);
    eventually("the start", || machine.log().find("ready after"));
    assert!(machine.path("/var/lib").join(line("StateDirectory")).join("wal").is_dir());
    assert!(machine.log().starts_with('{') && !machine.log().contains("names no setting"));

    machine.variables.insert("MAINPID".into(), machine.process.as_ref().unwrap().id().to_string());
    let reload = |config: &str| {
        machine.put("/etc/promtier/promtier.toml", config);
        Outcome::of(&mut machine.command(Command::new("/bin/sh"), &["-c", line("ExecReload")]))
    };
    reload("retention = 'long'").expect(2, "retention is \"long\"");
    reload(&config).expect(0, "");
    eventually("the reload", || machine.log().find("reloaded the settings"));
}
