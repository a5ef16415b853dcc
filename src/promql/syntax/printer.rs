//! Prints a tree as Prometheus does: on one line with `Display`, or broken and indented with [`Expr::pretty`].

use std::fmt::{self, Display, Formatter, Write};

use super::{Aggregation, At, Binary, DurationExpr, Expr, ExprKind, Extension, Fill, Selector, Shift, Subquery};
use crate::model::{duration, float};

/// An expression that is longer than this on one line is broken into several.
const MAX_LINE_BYTES: usize = 100;

impl Display for Expr {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &*self.kind {
            ExprKind::Number { value, is_duration: true } => {
                f.write_str(&duration::print((value * 1e3).round() as i64))
            }
            ExprKind::Number { value, .. } => f.write_str(&float::print_plain(*value)),
            ExprKind::Text(text) => Quoted(text).fmt(f),
            ExprKind::Selector(selector) => {
                let Shift { at, offset } = &selector.shift;
                write!(f, "{}{}{}{}", Matchers(selector), Suffix(at), Suffix(&selector.extension), Suffix(offset))
            }
            ExprKind::Range { selector, range } => {
                write!(f, "{}[{range}]{}{}", Matchers(selector), Suffix(&selector.extension), selector.shift)
            }
            ExprKind::Subquery(subquery) => subquery.inner.fmt(f).and_then(|()| NodeText::Subquery(subquery).fmt(f)),
            ExprKind::Call { function, .. } => f.write_str(function.name).and_then(|()| self.arguments(f)),
            ExprKind::Aggregation(aggregation) => {
                NodeText::Aggregation(aggregation).fmt(f).and_then(|()| self.arguments(f))
            }
            ExprKind::Brackets(_) => self.arguments(f),
            ExprKind::Binary(binary) => {
                binary.left.fmt(f)?;
                f.write_char(' ')?;
                NodeText::Binary(binary).fmt(f)?;
                f.write_char(' ')?;
                binary.right.fmt(f)
            }
            ExprKind::Unary { negates, inner } => f.write_char(sign(*negates)).and_then(|()| inner.fmt(f)),
        }
    }
}

fn sign(negates: bool) -> char {
    if negates { '-' } else { '+' }
}

impl Expr {
    fn arguments(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_char('(')?;
        for (at, arg) in self.kind.children().into_iter().enumerate() {
            f.write_str(if at == 0 { "" } else { ", " })?;
            arg.fmt(f)?;
        }
        f.write_char(')')
    }

    /// The expression in lines of about a hundred bytes, indented by its structure.
    pub fn pretty(&self) -> String {
        let mut out = String::new();
        self.put_pretty(&mut out, 0, true);
        out
    }

    fn put_pretty(&self, out: &mut String, level: usize, starts_line: bool) {
        let is_long = write!(LengthLimit(MAX_LINE_BYTES), "{self}").is_err();
        let indent = "  ".repeat(level);
        let own_indent = if starts_line { &indent } else { "" };
        let opening = match &*self.kind {
            ExprKind::Binary(binary) if is_long => {
                binary.left.put_pretty(out, level + 1, starts_line);
                *out += &format!("\n{indent}{}\n", NodeText::Binary(binary));
                return binary.right.put_pretty(out, level + 1, true);
            }
            ExprKind::Subquery(subquery) if is_long => {
                subquery.inner.put_pretty(out, level, starts_line);
                return *out += &NodeText::Subquery(subquery).to_string();
            }
            ExprKind::Unary { negates, inner } => {
                *out += own_indent;
                out.push(sign(*negates));
                return inner.put_pretty(out, level, false);
            }
            ExprKind::Call { function, .. } if is_long => function.name.to_owned(),
            ExprKind::Aggregation(aggregation) if is_long => NodeText::Aggregation(aggregation).to_string(),
            ExprKind::Brackets(_) if is_long => String::new(),
            _ => return *out += &format!("{own_indent}{self}"),
        };
        *out += &format!("{own_indent}{opening}(");
        for (at, child) in self.kind.children().into_iter().enumerate() {
            *out += if at == 0 { "\n" } else { ",\n" };
            child.put_pretty(out, level + 1, true);
        }
        *out += &format!("\n{indent})");
    }
}

/// A writer that accepts this many bytes and then fails, so that measuring a long expression stops early.
struct LengthLimit(usize);

impl Write for LengthLimit {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0 = self.0.checked_sub(text.len()).ok_or(fmt::Error)?;
        Ok(())
    }
}

/// What a node prints beside its children.
enum NodeText<'a> {
    Aggregation(&'a Aggregation),
    Binary(&'a Binary),
    Subquery(&'a Subquery),
}

impl Display for NodeText<'_> {
    #[inline(never)]
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let list = |labels: &[String]| Vec::from_iter(labels.iter().map(|label| label_name(label))).join(", ");
        match self {
            Self::Aggregation(Aggregation { op, grouping, .. }) => match grouping.keeps_listed {
                true if grouping.labels.is_empty() => f.write_str(op.name()),
                true => write!(f, "{} by ({}) ", op.name(), list(&grouping.labels)),
                false => write!(f, "{} without ({}) ", op.name(), list(&grouping.labels)),
            },
            Self::Binary(Binary { op, returns_bool, matching, many, fill, .. }) => {
                write!(f, "{}{}", op.name(), if *returns_bool { " bool" } else { "" })?;
                if matching.keeps_listed || !matching.labels.is_empty() || many.is_some() {
                    let keyword = if matching.keeps_listed { "on" } else { "ignoring" };
                    write!(f, " {keyword} ({})", list(&matching.labels))?;
                }
                many.iter().try_for_each(|many| {
                    write!(f, " group_{} ({})", if many.is_left { "left" } else { "right" }, list(&many.include))
                })?;
                fill.fmt(f)
            }
            Self::Subquery(Subquery { range, step, shift, .. }) => {
                write!(f, "[{range}:{}]{shift}", step.as_ref().map(DurationExpr::to_string).unwrap_or_default())
            }
        }
    }
}

struct Matchers<'a>(&'a Selector);

impl Display for Matchers<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (name, others) = self.0.matchers.split_at(usize::from(self.0.is_named));
        name.iter().try_for_each(|name| f.write_str(name.text()))?;
        let mut others = Vec::from_iter(others.iter().map(|matcher| {
            let operator = matcher.kind().symbol();
            format!("{}{operator}{}", label_name(matcher.name()), Quoted(matcher.text()))
        }));
        others.sort_unstable();
        if others.is_empty() && self.0.is_named { Ok(()) } else { write!(f, "{{{}}}", others.join(",")) }
    }
}

impl Display for Fill {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let given = match *self {
            Self { left, right } if left == right => [("fill", left), ("", None)],
            Self { left, right } => [("fill_left", left), ("fill_right", right)],
        };
        given.into_iter().try_for_each(|(keyword, value)| {
            value.into_iter().try_for_each(|value| write!(f, " {keyword} ({})", float::print(value)))
        })
    }
}

impl Display for Shift {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", Suffix(&self.at), Suffix(&self.offset))
    }
}

/// A modifier, if it is given, with a space before it.
struct Suffix<'a, T>(&'a Option<T>);

impl Display for Suffix<'_, At> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match *self.0 {
            Some(At::Time { ms }) => write!(f, " @ {:.3}", ms as f64 / 1000.0),
            Some(At::Start) => f.write_str(" @ start()"),
            Some(At::End) => f.write_str(" @ end()"),
            None => Ok(()),
        }
    }
}

impl Display for Suffix<'_, Extension> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|extension| write!(f, " {}", extension.name()))
    }
}

impl Display for Suffix<'_, DurationExpr> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut offset = self.0.iter().filter(|offset| offset.literal_ms() != Some(0));
        offset.try_for_each(|offset| write!(f, " offset {offset}"))
    }
}

fn label_name(name: &str) -> String {
    let is_plain = name.starts_with(|c: char| !c.is_ascii_digit())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if is_plain { name.to_owned() } else { Quoted(name).to_string() }
}

/// A string literal, with Go's escapes.
struct Quoted<'a>(&'a str);

impl Display for Quoted<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        for c in self.0.chars() {
            match c {
                '"' | '\\' => write!(f, "\\{c}")?,
                '\x07'..='\r' => write!(f, "\\{}", char::from(b"abtnvfr"[c as usize - 7]))?,
                _ if c.is_ascii_control() => write!(f, "\\x{:02x}", u32::from(c))?,
                _ if c != ' ' && (c.is_control() || c.is_whitespace()) => write!(f, "\\u{:04x}", u32::from(c))?,
                _ => f.write_char(c)?,
            }
        }
        f.write_char('"')
    }
}
