//! Writes a query's tree as the JSON of Prometheus's `/api/v1/parse_query`.

use std::io::Write;

use super::durations::{Term, TermKind};
use super::{At, Binary, DurationExpr, Expr, ExprKind, Extension, Function, Selector, Shift, ValueType};
use crate::error::Error;
use crate::model::{float, json};
use crate::runtime::Budget;

type Written = Result<(), Error>;

/// The memory for the text is reserved in steps of at least this size.
const RESERVED_BYTES: usize = 64 << 10;

impl Expr {
    /// Appends the tree as JSON, which may be 200 times as long as the query. The text counts against `budget`.
    pub fn put_json(&self, out: &mut Vec<u8>, budget: &Budget) -> Written {
        TreeWriter { reserved: out.len(), out, budget }.expr(self)
    }
}

struct TreeWriter<'a> {
    out: &'a mut Vec<u8>,
    budget: &'a Budget,
    /// The length up to which `out` has been paid for.
    reserved: usize,
}

impl TreeWriter<'_> {
    fn expr(&mut self, expr: &Expr) -> Written {
        self.open_node(expr)?;
        match &*expr.kind {
            ExprKind::Call { args, .. } => {
                self.key("args").out.push(b'[');
                for (at, arg) in args.iter().enumerate() {
                    self.out.extend((at > 0).then_some(b','));
                    self.expr(arg)?;
                }
                self.out.push(b']');
            }
            ExprKind::Binary(binary) => {
                self.key("lhs").expr(&binary.left)?;
                self.key("rhs").expr(&binary.right)?;
            }
            ExprKind::Aggregation(aggregation) => {
                match &aggregation.parameter {
                    Some(parameter) => self.key("param").expr(parameter)?,
                    None => self.plain("param", "null"),
                }
                self.key("expr").expr(&aggregation.inner)?;
            }
            kind => kind.children().into_iter().try_for_each(|inner| self.key("expr").expr(inner))?,
        }
        self.out.push(b'}');
        Ok(())
    }

    /// Writes all of a node but its children and its closing brace.
    #[inline(never)]
    fn open_node(&mut self, expr: &Expr) -> Written {
        match &*expr.kind {
            ExprKind::Number { value, .. } => self.open("numberLiteral")?.text("val", &float::print_plain(*value)),
            ExprKind::Text(text) => self.open("stringLiteral")?.text("val", text),
            ExprKind::Selector(selector) => self.open("vectorSelector")?.selector(selector)?,
            ExprKind::Range { selector, range } => {
                self.open("matrixSelector")?.selector(selector)?;
                self.duration("range", Some(range))?;
            }
            ExprKind::Subquery(subquery) => {
                self.open("subquery")?.shift(&subquery.shift)?;
                self.duration("range", Some(&subquery.range))?;
                self.duration("step", subquery.step.as_ref())?;
            }
            ExprKind::Call { function, .. } => self.open("call")?.function(function),
            ExprKind::Aggregation(aggregation) => {
                self.open("aggregation")?.text("op", aggregation.op.name());
                self.list("grouping", &aggregation.grouping.labels);
                self.plain("without", !aggregation.grouping.keeps_listed);
            }
            ExprKind::Binary(binary) => self.open("binaryExpr")?.binary(binary),
            ExprKind::Unary { negates, .. } => self.open("unaryExpr")?.text("op", if *negates { "-" } else { "+" }),
            ExprKind::Brackets(_) => _ = self.open("parenExpr")?,
        }
        Ok(())
    }

    fn selector(&mut self, selector: &Selector) -> Written {
        // Prometheus lists the matcher of a name that stood before the braces last.
        let (name, others) = selector.matchers.split_at(usize::from(selector.is_named));
        self.text("name", name.first().map_or("", |name| name.text()));
        self.key("matchers").out.push(b'[');
        for (at, matcher) in others.iter().chain(name).enumerate() {
            self.out.extend((at > 0).then_some(b','));
            self.open(matcher.kind().symbol())?.text("name", matcher.name());
            self.text("value", matcher.text());
            self.out.push(b'}');
        }
        self.out.push(b']');
        for extension in [Extension::Anchored, Extension::Smoothed] {
            self.plain(extension.name(), selector.extension == Some(extension));
        }
        self.shift(&selector.shift)
    }

    fn shift(&mut self, shift: &Shift) -> Written {
        match shift.at {
            Some(At::Time { ms }) => self.plain("timestamp", ms),
            _ => self.plain("timestamp", "null"),
        }
        match shift.at {
            Some(At::Start) => self.text("startOrEnd", "start"),
            Some(At::End) => self.text("startOrEnd", "end"),
            _ => self.plain("startOrEnd", "null"),
        }
        self.duration("offset", shift.offset.as_ref())
    }

    /// Writes a literal under `key`, and a formula under `key` with `Expr` appended.
    fn duration(&mut self, key: &str, duration: Option<&DurationExpr>) -> Written {
        self.plain(key, duration.and_then(DurationExpr::literal_ms).unwrap_or(0));
        let formula = duration.filter(|duration| duration.literal_ms().is_none());
        self.key(&format!("{key}Expr")).term(formula.map(|formula| &formula.term))
    }

    fn term(&mut self, term: Option<&Term>) -> Written {
        let Some(mut term) = term else {
            self.out.extend_from_slice(b"null");
            return Ok(());
        };
        // Brackets are a flag of what they enclose, unless that is a number.
        let is_wrapped = matches!(*term.kind, TermKind::Brackets(_));
        while let TermKind::Brackets(inner) = &*term.kind
            && !matches!(*inner.kind, TermKind::Literal { .. })
        {
            term = inner;
        }
        if let TermKind::Literal { seconds, is_duration } = *term.kind {
            self.open("numberLiteral")?.text("val", &float::print_plain(seconds));
            self.plain("duration", is_duration);
        } else {
            let children = term.kind.children();
            self.open("durationExpr")?.text("op", term.kind.name());
            self.plain("wrapped", is_wrapped);
            self.key("lhs").term(children.first().filter(|_| children.len() == 2))?;
            self.key("rhs").term(children.last())?;
        }
        self.out.push(b'}');
        Ok(())
    }

    fn function(&mut self, function: &Function) {
        let name_of = |value_type: &ValueType| match value_type {
            ValueType::Scalar => "scalar",
            ValueType::Vector => "vector",
            ValueType::Matrix => "matrix",
            ValueType::Text => "string",
        };
        self.key("func").out.push(b'{');
        self.text("name", function.name);
        self.list("argTypes", function.parameters.iter().map(name_of));
        self.plain("variadic", function.last.variadic());
        self.text("returnType", name_of(&function.returns));
        self.out.push(b'}');
    }

    fn binary(&mut self, Binary { op, left, right, returns_bool, matching, many, fill }: &Binary) {
        self.text("op", op.name());
        self.plain("bool", returns_bool);
        if [left, right].iter().any(|side| side.value_type != ValueType::Vector) {
            return self.plain("matching", "null");
        }
        let cardinality = match many {
            _ if op.is_set() => "many-to-many",
            None => "one-to-one",
            Some(many) if many.is_left => "many-to-one",
            Some(_) => "one-to-many",
        };
        self.key("matching").out.push(b'{');
        self.text("card", cardinality);
        self.list("labels", &matching.labels);
        self.plain("on", matching.keeps_listed);
        self.list("include", many.iter().flat_map(|many| &many.include));
        self.key("fillValues").out.push(b'{');
        for (key, value) in [("lhs", fill.left), ("rhs", fill.right)] {
            match value {
                None => self.plain(key, "null"),
                Some(value) if value.is_finite() => self.plain(key, float::print(value)),
                // JSON has no such numbers.
                Some(value) => self.text(key, &float::print(value)),
            }
        }
        self.out.extend_from_slice(b"}}");
    }

    /// Starts an object of this type.
    fn open(&mut self, type_name: &str) -> Result<&mut Self, Error> {
        if let Some(unpaid) = self.out.len().checked_sub(self.reserved) {
            self.budget.reserve(unpaid + RESERVED_BYTES)?;
            self.reserved += unpaid + RESERVED_BYTES;
        }
        self.out.push(b'{');
        self.text("type", type_name);
        Ok(self)
    }

    fn key(&mut self, key: &str) -> &mut Self {
        let comma = if self.out.last() == Some(&b'{') { "" } else { "," };
        _ = write!(self.out, "{comma}\"{key}\":");
        self
    }

    fn plain(&mut self, key: &str, value: impl std::fmt::Display) {
        _ = write!(self.key(key).out, "{value}");
    }

    fn text(&mut self, key: &str, text: &str) {
        json::put_string(self.key(key).out, text);
    }

    fn list(&mut self, key: &str, texts: impl IntoIterator<Item = impl AsRef<str>>) {
        self.key(key).out.push(b'[');
        for (at, text) in texts.into_iter().enumerate() {
            self.out.extend((at > 0).then_some(b','));
            json::put_string(self.out, text.as_ref());
        }
        self.out.push(b']');
    }
}
