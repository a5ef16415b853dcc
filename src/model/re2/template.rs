//! Replacement templates, as Go fills them in.

use regex::Captures;

/// The pieces of a template, with `$1`, `$name` and `${name}` filled in by Go's rules: a name is as long as it can be,
/// and `$$` is a dollar sign.
pub fn expand<'a>(mut template: &'a str, groups: &'a Captures<'a>) -> impl Iterator<Item = &'a str> {
    std::iter::from_fn(move || {
        let Some(rest) = template.strip_prefix('$') else {
            let literal;
            (literal, template) = template.split_at(template.find('$').unwrap_or(template.len()));
            return Some(literal).filter(|literal| !literal.is_empty());
        };
        let inner = rest.strip_prefix('{').unwrap_or(rest);
        let (name, tail) =
            inner.split_at(inner.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(inner.len()));
        let tail = if inner.len() < rest.len() { tail.strip_prefix('}') } else { Some(tail) };
        let Some(tail) = tail.filter(|_| !name.is_empty()) else {
            template = rest.strip_prefix('$').unwrap_or(rest);
            return Some("$");
        };
        template = tail;
        let number = name.parse().ok().filter(|_| name == "0" || !name.starts_with('0'));
        Some(number.map_or_else(|| groups.name(name), |number| groups.get(number)).map_or("", |group| group.as_str()))
    })
}
