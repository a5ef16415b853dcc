//! `promtier completions`, in a real bash.

use std::process::Command;

use crate::process::{Outcome, promtier};

/// What bash offers for the last of these words, in the root of the repository.
fn offers(words: &str) -> Vec<String> {
    let script = r#"
        source <("$0" completions bash)
        COMP_WORDS=(promtier "$@") COMP_CWORD=$#
        "$(complete -p promtier | grep -o '_promtier\w*')" promtier "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
        printf '%s\n' "${COMPREPLY[@]}""#;
    let mut bash = Command::new("bash");
    bash.args(["-c", script, env!("CARGO_BIN_EXE_promtier")]).args(words.split(' '));
    let outcome = Outcome::of(bash.current_dir(env!("CARGO_MANIFEST_DIR"))).expect(0, "");
    outcome.stdout.split_whitespace().map(String::from).collect()
}

#[test]
fn bash_completes_commands_flags_and_files() {
    assert_eq!(offers("re"), ["repair", "restore"]);
    assert_eq!(offers("--rete"), ["--retention", "--retention-filter"]);
    assert_eq!(offers("import --to-t"), ["--to-token-file"]);
    assert_eq!(offers("completions z"), ["zsh"]);
    assert_eq!(offers("--config examples/promtier.t"), ["examples/promtier.toml"]);
}

#[test]
fn each_shell_gets_a_script_and_an_unknown_one_the_list() {
    for shell in ["elvish", "fish", "powershell", "zsh"] {
        Outcome::of(promtier().args(["completions", shell])).expect(0, "max-active-series");
    }
    Outcome::of(promtier().args(["completions", "csh"])).expect(2, "bash, elvish, fish");
}
