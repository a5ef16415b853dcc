//! The page at `/`: whether samples arrive and what is stored, and the frame that the explorer's scripts fill.
//!
//! Text that a sender or a visitor has chosen reaches the HTML only through [`markup`], and the scripts only ever set it
//! as text. The content security policy holds them to that, and allows no script but those in `scripts/`.

mod address;
mod assets;
mod humanize;
mod status;
mod steps;

use std::fmt::{Result, Write};

pub use self::address::Address;
pub use self::assets::{ASSETS, ENTITY_TAG};
pub use self::status::Status;
pub use self::steps::{ChartSteps, Tiers};
use crate::netdata::markup;

/// `blob:` is for the preview of a badge, which a script loads so that the request has the tenant's header.
pub const POLICY: &str = "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self'; \
    img-src 'self' blob:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

/// Renders the whole page. `routes` has the methods and the path of each route.
pub fn render(status: &Status, address: &Address, routes: &[(&str, &str)]) -> String {
    let mut page = String::new();
    // Writing to a string cannot fail.
    _ = put_page(&mut page, status, address, routes);
    page
}

fn put_page(out: &mut String, status: &Status, address: &Address, routes: &[(&str, &str)]) -> Result {
    let home = markup(&address.home());
    write!(
        out,
        r#"<!doctype html><html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1"><title>promtier</title>
<noscript><meta http-equiv="refresh" content="30"></noscript>
<link rel="stylesheet" href="{home}page/style.css"><link rel="icon" href="{home}page/icon.svg">"#
    )?;
    // Otherwise each level of imports would take a round trip of its own.
    for asset in ASSETS.iter().filter(|asset| asset.name.ends_with(".js")) {
        write!(out, r#"<link rel="modulepreload" href="{home}page/{}">"#, asset.name)?;
    }
    write!(
        out,
        r#"<script type="module" src="{home}page/main.js"></script></head><body>
<header><h1><a href="{home}"><img src="{home}page/icon.svg" alt="">promtier</a></h1>
<span class="aside">{}</span></header><main>"#,
        env!("CARGO_PKG_VERSION"),
    )?;
    status.put_summary(out)?;
    let open = if status.overview.range.is_empty() { " open" } else { "" };
    write!(out, r#"<details id="setup"{open}><summary>Connect Prometheus or Grafana</summary>"#)?;
    put_setup(out, &address.url())?;
    out.push_str(r#"</details><noscript><p class="warning">Queries and charts need JavaScript.</p></noscript>"#);
    status.put_storage(out)?;
    out.push_str(r#"<details id="routes"><summary>Routes</summary><table>"#);
    let prefix = markup(&address.prefix);
    for (methods, path) in routes {
        write!(out, r#"<tr><td><code>{prefix}{path}</code><td class="end">{}"#, methods.replace(", HEAD", ""))?;
    }
    out.write_str("</table></details></main></body></html>\n")
}

fn put_setup(out: &mut String, url: &str) -> Result {
    write!(
        out,
        "<p>Add this to <code>prometheus.yml</code>, and reload Prometheus:</p>
<pre>remote_write:
  - url: {url}/api/v1/write
remote_read:
  - url: {url}/api/v1/read
    read_recent: true</pre>
<p>In Grafana, add a data source of the type Prometheus, with this URL:</p><pre>{url}</pre>",
        url = markup(url)
    )
}
