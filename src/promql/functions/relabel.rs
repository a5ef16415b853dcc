//! `label_replace` and `label_join`.

use crate::error::{Error, ErrorKind};
use crate::model::labels::{MAX_SET_BYTES, NAME};
use crate::model::{Labels, re2};
use crate::promql::context::Context;
use crate::promql::vector::Vector;
use crate::promql::{Result, labels};

/// The longest label value that a call may make. Nested calls could double a value each time, and no stored series has
/// more bytes in all its labels.
const MAX_VALUE_BYTES: usize = MAX_SET_BYTES;

/// `label_replace`. `args` are the target, the replacement, the source and the regular expression.
pub fn replace<'q>(context: &Context<'_>, input: Vector<'q>, args: [&str; 4]) -> Result<Vector<'q>> {
    let [target, template, source, pattern] = args;
    let regex = re2::anchored(pattern).map_err(|cause| Error::invalid(format!("in label_replace(): {cause}")))?;
    set(context, input, "label_replace", target, |labels| {
        regex.captures(labels.get(source).unwrap_or_default()).map(|groups| concatenate(re2::expand(template, &groups)))
    })
}

/// `label_join`. `args` are the target, the separator and the sources.
pub fn join<'q>(context: &Context<'_>, input: Vector<'q>, args: &[&str]) -> Result<Vector<'q>> {
    let target = args[0];
    let separator = args[1];
    let sources = &args[2..];
    if sources.contains(&"") {
        return Err(Error::invalid("invalid source label name in label_join(): it is empty"));
    }
    set(context, input, "label_join", target, |labels| {
        let pieces = sources.iter().flat_map(|source| [separator, labels.get(source).unwrap_or_default()]);
        Some(concatenate(pieces.skip(1)))
    })
}

/// Sets the label `target` of each series for which there is a value.
fn set<'q>(
    context: &Context<'_>,
    mut input: Vector<'q>,
    function: &str,
    target: &str,
    value_for: impl Fn(&Labels) -> Option<String>,
) -> Result<Vector<'q>> {
    if target.is_empty() {
        return Err(Error::invalid(format!("invalid destination label name in {function}(): it is empty")));
    }
    for meta in &mut input.metas {
        context.budget.check()?;
        let Some(value) = value_for(&meta.labels) else { continue };
        if value.len() > MAX_VALUE_BYTES {
            let message = format!("{function}() makes a label of over {MAX_VALUE_BYTES} bytes");
            return Err(Error::new(ErrorKind::Limit, message));
        }
        context.memory.keep(target.len() + value.len())?;
        meta.labels = labels::with(&meta.labels, target, &value);
        meta.drops_name &= target != NAME;
    }
    Ok(input.merged())
}

/// Joins the pieces, and stops once the text is over [`MAX_VALUE_BYTES`].
fn concatenate<'a>(mut pieces: impl Iterator<Item = &'a str>) -> String {
    let mut text = String::new();
    while let Some(piece) = pieces.next().filter(|_| text.len() <= MAX_VALUE_BYTES) {
        text += piece;
    }
    text
}
