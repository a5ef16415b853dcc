use proptest::prelude::*;

use super::selectors::MAX_COMPILED_PATTERNS;
use super::*;
use crate::runtime::Budget;

/// The tree with every operation in brackets.
fn grouped(expr: &Expr) -> String {
    match &*expr.kind {
        ExprKind::Binary(binary) => {
            format!("({} {} {})", grouped(&binary.left), binary.op.name(), grouped(&binary.right))
        }
        ExprKind::Unary { inner, .. } => format!("(-{})", grouped(inner)),
        _ => expr.to_string(),
    }
}

#[test]
fn operators_bind_as_in_prometheus() {
    for (text, tree) in [
        ("a or b and c unless d", "(a or ((b and c) unless d))"),
        ("a > b + c * d ^ e ^ f", "(a > (b + (c * (d ^ (e ^ f)))))"),
        ("a - b - c atan2 d % e", "((a - b) - ((c atan2 d) % e))"),
        ("-a ^ b * c", "((-(a ^ b)) * c)"),
        ("2 ^ -1 * 3", "((2 ^ -1) * 3)"),
        ("a </ b + c >/ d > e and f", "((((a </ (b + c)) >/ d) > e) and f)"),
        ("a offset -step() * 2", "(a offset -step() * 2)"),
        ("a offset -1m ^ 2", "(a offset -1m ^ 2)"),
    ] {
        assert_eq!(grouped(&parse(text).unwrap()), tree);
    }
}

#[test]
fn equivalent_spellings_print_in_one_canonical_form() {
    for (text, printed) in [
        ("0x1F + 017 + 019 + 1_000 + .5e1 + 1. + 90s + -iNf + nan", "31 + 15 + 19 + 1000 + 5 + 1 + 1m30s + -Inf + NaN"),
        (r#"{'a.b', "é"!~`\d`, z='\'\x41\101\u00e9\n',}"#, r#"{"é"!~"\\d",__name__="a.b",z="'AAé\n"}"#),
        ("SUM(a:b) BY (on, 'x y',) # why\n", r#"sum by (on, "x y") (a:b)"#),
        ("topk without()(3,sum)", "topk without () (3, sum)"),
        ("a>BOOL on(x)group_left b", "a > bool on (x) group_left () b"),
        ("a/ignoring()group_right(y)b", "a / ignoring () group_right (y) b"),
        ("a[300] offset 1.5 @ 1e3", "a[5m] @ 1000.000 offset 1s500ms"),
        ("a offset 1m[1h:]@end()", "a offset 1m[1h:] @ end()"),
        ("a[2*(1m+5):10s/2] offset -(1h%7)", "a[2 * (1m + 5):10s / 2] offset -(1h % 7)"),
        ("offset offset 1w or or", "offset offset 1w or or"),
        ("a[1m] offset 1m @ 5 ANCHORED", "a[1m] anchored @ 5.000 offset 1m"),
        ("a offset 1m smoothed @ end()", "a @ end() smoothed offset 1m"),
        ("a[MAX_OF(step(),1m)*2:range()/-(-9)]", "a[max_of(step(), 1m) * 2:range() / -(-9)]"),
        ("a offset+min_of(1,-step())", "a offset min_of(1, -step())"),
        ("a+on(x)group_left FILL(-1m)b", "a + on (x) group_left () fill (-60) b"),
        ("a-fill_right(inf)fill_left(+2)b", "a - fill_left (2) fill_right (+Inf) b"),
        ("a*fill_left(0)fill_right(0)fill", "a * fill (0) fill"),
        ("a>/1</b", "a >/ 1 </ b"),
        ("step+range+min_of+fill_left+anchored anchored", "step + range + min_of + fill_left + anchored anchored"),
        ("info(a,{x=~'.*'})", r#"info(a, {x=~".*"})"#),
    ] {
        assert_eq!(parse(text).unwrap().to_string(), printed);
        assert_eq!(parse(printed).unwrap().to_string(), printed);
    }
}

#[test]
fn long_expressions_are_printed_on_several_lines() {
    let a = "a".repeat(60);
    let b = "b".repeat(60);
    let pretty = parse(&format!("topk by (x) (3, -({a} / on (x) abs({b})))")).unwrap().pretty();
    assert_eq!(pretty, format!("topk by (x) (\n  3,\n  -(\n      {a}\n    / on (x)\n      abs({b})\n  )\n)"));
}

#[test]
fn parse_errors_name_their_cause_and_position() {
    for (text, position, cause) in [
        (" ", "1:1", "no expression"),
        ("sum(a", "1:6", "unexpected end of input"),
        ("a +\n  nope(b)", "2:3", "unknown function"),
        ("rate(a)", "1:6", "expected type range vector"),
        ("abs(a,)", "1:6", "trailing commas"),
        ("round()", "1:1", "at least 1"),
        ("topk(a)", "1:1", "expected 2, got 1"),
        ("{a=''}", "1:1", "non-empty matcher"),
        ("abs({a=~'.*'})", "1:5", "non-empty matcher"),
        ("a{__name__='b'}", "1:1", "set twice"),
        ("a{b=~'('}", "1:3", "invalid regular expression"),
        ("a{b='1' or c='2'}", "1:9", "in label matching"),
        (r"'\xff'", "1:1", "UTF-8"),
        (r"'\q'", "1:1", "escape"),
        ("'a\nb'", "1:1", "unterminated"),
        ("1 > 2", "1:1", "BOOL"),
        ("a and 1", "1:1", "set operator"),
        ("a or on() group_left b", "1:1", "no grouping"),
        ("a * on(x) group_left(x) b", "1:1", "at once"),
        ("(a) offset 1m", "1:5", "must be preceded"),
        ("a offset 1m[5m]", "1:12", "before range"),
        ("a @ 1 @ 2", "1:7", "multiple times"),
        ("a @ 1e300", "1:5", "out of bounds"),
        ("a[1e30]", "1:3", "out of range"),
        ("a[1m-60]", "1:3", "greater than 0"),
        ("a[1m/0]", "1:5", "division by zero"),
        ("a[step]", "1:7", "expected \"(\""),
        ("a[min_of(1m)]", "1:12", "expected \",\""),
        ("a[1m] anchored smoothed", "1:16", "together"),
        ("a[5m:] smoothed", "1:8", "subqueries"),
        ("abs(a) anchored", "1:8", "preceded by a selector"),
        ("a + fill(b) c", "1:10", "single number"),
        ("a + fill(0) 1", "1:1", "only allowed between instant vectors"),
        ("a or fill(0) b", "1:1", "set operators"),
        ("a </ bool 1", "1:1", "bool modifier"),
        ("1 >/ 2", "1:1", "between scalars"),
        ("histogram_quantiles(a, 'q')", "1:1", "at least 3"),
        ("histogram_quantiles(a, 'q', 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0)", "1:1", "at most 12"),
        ("a[1.5m]", "1:3", "bad number"),
        ("1__0", "1:1", "bad number"),
        ("1[5m:]", "1:1", "only allowed on instant vector"),
    ] {
        let error = parse(text).unwrap_err().to_string();
        assert!(error.starts_with(&format!("{position}: parse error: ")) && error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn a_selector_alone_gives_its_matchers() {
    assert_eq!(format!("{:?}", parse_selector("sum{a!='b'}").unwrap()), r#"[__name__="sum", a!="b"]"#);
    for text in ["", "{}", "{a!='b'}", "a[5m]", "a offset 1m", "a + b", "abs(a)"] {
        assert!(parse_selector(text).is_err(), "{text}");
    }
}

#[test]
fn the_largest_trees_fit_the_stack_and_larger_ones_are_refused() {
    let nest = |open: &str, close: &str, count: usize| format!("{}a{}", open.repeat(count), close.repeat(count));
    let check = move || {
        for (open, close, most) in [
            ("(", ")", MAX_NESTING - 1),
            ("sum(", ")", MAX_NESTING - 1),
            ("-", "", MAX_NESTING - 1),
            ("a^", "", MAX_NESTING - 1),
            ("", "+a", MAX_HEIGHT - 1),
        ] {
            let expr = parse(&nest(open, close, most)).unwrap();
            assert_eq!(expr.pretty().replace([' ', '\n'], ""), expr.to_string().replace(' ', ""));
            assert!(expr.put_json(&mut Vec::new(), &Budget::default()).is_ok());
            assert!(parse(&nest(open, close, most + 1)).is_err() && parse(&nest(open, close, 100_000)).is_err());
        }
        assert!(parse(&format!("a[{}1]", "(".repeat(100_000))).unwrap_err().message.contains("nested"));
        let longest = |count| parse(&format!("a offset (step(){}){}", "+1".repeat(count), "+a".repeat(MAX_HEIGHT - 1)));
        let expr = longest(MAX_HEIGHT - 2).unwrap();
        assert!(parse(&expr.to_string()).is_ok() && expr.put_json(&mut Vec::new(), &Budget::default()).is_ok());
        assert!(longest(100_000).unwrap_err().message.contains("a duration has over"));
        assert!(parse(&" ".repeat(MAX_QUERY_BYTES + 1)).unwrap_err().message.contains("bytes long"));
        let patterns = |count| parse(&format!("a{{{}}}", "b=~'x+y',".repeat(count)));
        assert!(patterns(MAX_COMPILED_PATTERNS).is_ok() && patterns(MAX_COMPILED_PATTERNS + 1).is_err());
    };
    std::thread::Builder::new().stack_size(crate::runtime::STACK_BYTES).spawn(check).unwrap().join().unwrap();
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(5000))]

    #[test]
    fn whatever_parses_is_printed_as_something_that_parses_alike(
        pieces in prop::collection::vec(prop::sample::select(&[
            "a", "a", "sum", "abs", "by", "on", " or ", " offset ", "@", "1", "5m", "0x", "e", "-", "+", "^", "(", ")",
            "[", "]", ":", "{", "}", "=", "'é'", "'\\", ",", " ", "[5m]", "[5m:]", "(a)", ".", "_",
            " smoothed", "step()", "</", "+fill(1)", "[min_of(1,", "a[", "-1",
        ][..]), 1..8)
    ) {
        if let Ok(expr) = parse(&pieces.concat()) {
            prop_assert_eq!(parse(&expr.to_string()).map(|again| again.to_string()), Ok(expr.to_string()));
        }
    }
}

#[test]
fn matchers_and_arguments_are_bounded() {
    let selector = |count| format!("{{{}}}", vec!["a='b'"; count].join(","));
    let call = |count: usize| format!("sort_by_label(m{})", ",'a'".repeat(count - 1));
    assert!(parse(&selector(512)).is_ok() && parse(&call(256)).is_ok());
    for (text, words) in [(selector(513), "over 512 matchers"), (call(257), "over 256 arguments")] {
        assert!(parse(&text).is_err_and(|error| error.to_string().contains(words)), "{words}");
    }
}
