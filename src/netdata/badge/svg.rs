//! Draws a badge: two boxes side by side, each with a line of text.

use crate::netdata::escape::markup;

/// The space on each side of a text, in pixels.
const PADDING: i64 = 6;
const HEIGHT: i64 = 20;
/// The most characters of a text that are drawn. So many are already wider than a page.
const MAX_CHARS: usize = 200;

/// One of a badge's two boxes: the label or the value.
pub struct Half<'a> {
    pub text: &'a str,
    /// The background colour as hex digits, like `text_color`.
    pub fill: &'a str,
    pub text_color: &'a str,
    pub fixed_width: Option<i64>,
}

impl Half<'_> {
    fn shown(&self) -> String {
        let rest = self.text.chars().nth(MAX_CHARS).map(|_| '…');
        self.text.chars().take(MAX_CHARS).chain(rest).collect()
    }

    fn natural_width(&self) -> i64 {
        self.shown().chars().map(char_width).sum::<f64>().ceil() as i64 + 2 * PADDING
    }

    fn width(&self) -> i64 {
        self.fixed_width.unwrap_or_else(|| self.natural_width())
    }

    /// Draws the box as a nested SVG element, which clips a text that does not fit.
    fn draw(&self, left: i64) -> String {
        let Self { fill, text_color, .. } = self;
        let width = self.width();
        let text = markup(&self.shown());
        let middle = width.max(self.natural_width()) as f64 / 2.0;
        format!(
            r##"<svg x="{left}" width="{width}" height="{HEIGHT}"><rect width="{width}" height="{HEIGHT}" fill="#{fill}"/>
<text x="{middle}" y="14" fill="#{text_color}">{text}</text></svg>"##
        )
    }
}

pub fn draw(label: &Half<'_>, value: &Half<'_>, scale_percent: i64) -> String {
    let width = label.width() + value.width();
    let [outer_width, outer_height] = [width, HEIGHT].map(|length| (length * scale_percent) as f64 / 100.0);
    let title = markup(&format!("{}: {}", label.shown(), value.shown()));
    let left = label.draw(0);
    let right = value.draw(label.width());
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{outer_width}" height="{outer_height}" viewBox="0 0 {width} {HEIGHT}" role="img">
<title>{title}</title>
<clipPath id="corners"><rect width="{width}" height="{HEIGHT}" rx="3"/></clipPath>
<g clip-path="url(#corners)" font-family="DejaVu Sans,Verdana,sans-serif" font-size="11" text-anchor="middle">
{left}
{right}
</g>
</svg>
"#
    )
}

/// A character's rough width in pixels, at 11 px in the badge's fonts. The padding absorbs the error.
fn char_width(c: char) -> f64 {
    match c {
        'i' | 'j' | 'l' | '\'' => 3.1,
        ' ' | '.' | ',' | ':' | ';' | '|' | '/' | 'I' | 'J' | 'f' | '-' => 3.9,
        '!' | '(' | ')' | '[' | ']' | 'r' | 't' => 4.6,
        '"' | '_' | '*' | '°' | 's' | 'c' | 'z' => 5.7,
        'w' | '=' | '+' | '<' | '>' | '~' | '#' | '&' | 'M' => 9.2,
        'm' | 'W' | '%' | '@' => 10.8,
        'A'..='Z' => 7.7,
        ..'\u{370}' => 6.9,
        // Greek and Cyrillic run wider than Latin, and East Asian scripts and emoji are square.
        '\u{370}'..'\u{1100}' => 7.5,
        _ => 11.5,
    }
}
