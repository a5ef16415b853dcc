//! The corners where RE2 and the `regex` crate differ. Prometheus 3.5 gives the same verdicts, limits aside.

use super::*;
use crate::model::Meter;

fn automaton(pattern: &str) -> Result<Automaton, String> {
    Automaton::new(pattern, &parse(pattern)?, &Meter::unlimited())
}

/// A pattern, a text that it matches, and one that it does not.
const ACCEPTED: &[(&str, &str, &str)] = &[
    ("a|b", "b", "ab"),
    ("a.b", "a\nb", "ab"),
    ("(?-s)a.b", "aéb", "a\nb"),
    ("a$\n?", "a", "a\n"),
    ("(?m)a$\n^b", "a\nb", "ab"),
    (r"\d\w", "1_", "١é"),
    (r"\s", "\x0c", "\x0b"),
    (r"[[:space:]]", "\x0b", "\u{a0}"),
    (r"\D\W\S", "١é\u{a0}", "1a "),
    (r"a\b.", "aé", "ab"),
    (r".\B.", "éé", "aé"),
    (r"\Qa.*\E+\Q(", "a.**(", "ab("),
    (r"\0\12\1011\x41\x{e9}", "\0\nA1Aé", ""),
    (r"\<a\>\_\ ", "<a>_ ", "a"),
    ("a{b}{,2}{01}{", "a{b}{,2}{01}{", "a"),
    ("a{2}b{1,}c{0,1}?", "aabb", "abb"),
    ("[[a]]", "[]", "a"),
    ("[]a][^]a]", "]b", "]]"),
    ("[a&&b][+--][~~]", "&,~", "a.~"),
    (r"[\d-x][a-]", "--", "wa"),
    ("[[:alpha]", ":", "b"),
    (r"[^\D][[:^digit:]]", "1a", "11"),
    ("(?i)k|é", "É", "e"),
    (r"(?i)\w", "\u{212a}", "é"),
    (r"(?i)[^\Wa][[:^lower:]]", "B1", "BA"),
    ("(a(?i)b)c", "aBc", "aBC"),
    ("a(?i)*(?)", "aa", "aA"),
    ("^*(|a)+", "aa", "b"),
    ("(?P<1>a)(?<n>b)(?P<n>c)", "abc", "ab"),
    (r"\pL\p{Greek}\p{^Lu}\P{^Nd}\p{Any}", "éλa١\n", "élA1x"),
    (r"a|\x{d800}|[\x{d800}-\x{dfff}]|\p{Cs}", "a", "\u{e000}"),
    ("# a", "# a", ""),
];

/// A pattern, and part of its message.
const REJECTED: &[(&str, &str)] = &[
    ("(a", "missing closing )"),
    ("a)|(b", "unexpected )"),
    ("[a", "missing closing ]"),
    ("[]", "missing closing ]"),
    ("*a", "nothing to repeat"),
    ("a|{2}", "nothing to repeat"),
    ("a**", "repeated"),
    ("a++", "repeated"),
    ("a{2}{3}", "repeated"),
    ("a{1001}", "over 1000"),
    ("(a{100}){11}", "over 1000"),
    ("a{99999999999}", "over 1000"),
    ("a{2,1}", "out of order"),
    ("[b-a]", "out of order"),
    (r"[a-\d]", "escape"),
    (r"(a)\1", "escape"),
    (r"\8", "escape"),
    (r"\C", "escape"),
    (r"\Z", "escape"),
    (r"\E", "escape"),
    (r"[\b]", "escape"),
    (r"\u0041", "escape"),
    (r"\x{110000}", "escape"),
    (r"\x+1", "escape"),
    (r"\é", "escape"),
    ("a\\", "escape"),
    ("(?x)a", "no flag"),
    ("(?i-)a", "no flag"),
    ("(?=a)", "no flag"),
    ("(?<!a)b", "look-behind"),
    ("(?P<a.b>c)", "group name"),
    ("[[:vowel:]]", "unknown character class"),
    (r"\p{Alphabetic}", "unknown Unicode class"),
    (r"\p{greek}", "unknown Unicode class"),
    (r"\p{Letter}", "unknown Unicode class"),
    (r"\p{Grek}", "unknown Unicode class"),
    (r"\p{sc=Greek}", "unknown Unicode class"),
];

#[test]
fn patterns_mean_what_they_do_in_re2() {
    for (pattern, matching, other) in ACCEPTED {
        let regex = anchored(pattern).unwrap();
        assert!(regex.is_match(matching) && !regex.is_match(other), "{pattern}");
        let automaton = automaton(pattern).unwrap();
        let meter = Meter::unlimited();
        assert!(automaton.matches(matching, &meter) && !automaton.matches(other, &meter), "{pattern}");
    }
}

#[test]
fn a_regex_error_names_the_pattern_and_the_cause() {
    for (pattern, cause) in REJECTED {
        let message = anchored(pattern).expect_err(pattern);
        assert!(message.contains(&format!("{pattern:?}")) && message.contains(cause), "{message}");
    }
}

#[test]
fn groups_keep_their_numbers_names_and_greed() {
    let regex = anchored("(?:x)(?P<host>.+?):(.*)(?U:(a+)a*)").unwrap();
    let groups = regex.captures("xh:1:2aa").unwrap();
    assert_eq!([&groups["host"], &groups[1], &groups[2], &groups[3]], ["h", "h", "1:2a", "a"]);
}

#[test]
fn each_regex_limit_has_a_short_message() {
    let nested = |depth| format!("{}a{}", "(b|c".repeat(depth), ")".repeat(depth));
    assert!(anchored(&nested(100)).unwrap().is_match("ccb"));
    assert!(automaton(&nested(100)).unwrap().matches("ccb", &Meter::unlimited()));
    for (pattern, cause) in [
        (nested(101), "levels deep"),
        ("(".repeat(MAX_PATTERN_BYTES), "levels deep"),
        (format!("a{}", "*(?i)".repeat(101)), "levels deep"),
        ("é".repeat(MAX_PATTERN_BYTES), "bytes long"),
        (r"\pL".repeat(129), "Unicode classes"),
        (r"\pL{1000}\pL{1000}".into(), "compiles to over"),
    ] {
        let message = anchored(&pattern).unwrap_err();
        assert!(message.contains(cause) && message.len() < 400, "{message}");
        assert_eq!(automaton(&pattern).err(), Some(message));
    }
}

#[test]
fn whatever_parses_also_compiles() {
    let alphabet = Vec::from_iter(r"\\\[[]]^$-:(())?*+{}|,.012abdipPQEswx<>é&~".chars());
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let pattern = String::from_iter((0..rng.u8(..9)).map(|_| *rng.choice(&alphabet).unwrap()));
        if parse(&pattern).is_ok() {
            anchored(&pattern).unwrap();
            automaton(&pattern).unwrap();
        }
    }
}

#[test]
fn alternatives_that_each_extend_the_last_do_not_exhaust_the_stack() {
    let pattern = Vec::from_iter((1..900).map(|length| "a".repeat(length) + "[bc]")).join("|");
    let automaton = automaton(&pattern).unwrap();
    let meter = Meter::unlimited();
    let verdicts = [0, 1, 40, 899, 900].map(|length| automaton.matches(&("a".repeat(length) + "b"), &meter));
    assert_eq!(verdicts, [false, true, true, true, false]);
}

#[test]
fn a_pattern_with_too_many_states_for_the_dfa_gives_the_same_verdicts() {
    let automaton = automaton(".*a.{200}").unwrap();
    let meter = Meter::unlimited();
    let mut rng = fastrand::Rng::with_seed(1);
    // The longest texts are too long for the backtracker.
    for length in [300; 150].into_iter().chain([8000; 4]) {
        let text = String::from_iter((0..length).map(|_| if rng.bool() { 'a' } else { 'b' }));
        assert_eq!(automaton.matches(&text, &meter), text.as_bytes()[length - 201] == b'a');
    }
}

#[test]
fn a_meter_interrupts_compiling_and_the_match_of_a_single_text() {
    let pattern = "(?i)[à-ÿ]";
    let outcome = Automaton::new(pattern, &parse(pattern).unwrap(), &Meter::new(&|| true));
    assert!(outcome.is_err_and(|message| message.contains(INTERRUPTED)));

    let automaton = automaton(".*a.{200}").unwrap();
    let text = "a".repeat(1000);
    assert!(automaton.matches(&text, &Meter::unlimited()));
    let meter = Meter::new(&|| true);
    assert!(!automaton.matches(&text, &meter) && meter.has_stopped());
}
