//! The parameters that `data` and badges share.

use std::time::Duration;

use super::args::Args;
use super::chart::ChartSeries;
use super::grouping::Method;
use super::options::OptionFlags;
use super::pattern::SimplePattern;
use super::window::WindowSpec;
use super::{ReadScope, Result};
use crate::model::TierId;

pub const DIMENSION_PARAMETERS: &[&str] = &["dimensions", "dimension", "dims", "dim"];

/// Which table to read from a chart: its rows, its dimensions, and how its values are computed.
pub struct TableRequest<'a> {
    pub window: WindowSpec,
    pub method: Method,
    pub options: OptionFlags,
    pub dimensions: Option<SimplePattern>,
    /// The labels that dimensions keep. Empty if each series is a dimension.
    pub group_by: Vec<&'a str>,
    /// The only tier to read, if the request names one that exists.
    pub only_tier: Option<TierId>,
    /// Whether a series whose next sample has not arrived counts with its previous one, in a table of one row.
    pub carries_forward: bool,
    /// Whether to read every series as a counter, or none. `None` decides for each series.
    as_rates: Option<bool>,
}

impl<'a> TableRequest<'a> {
    /// Parses the parameters, and applies the request's `timeout` to the budget.
    pub fn parse(scope: &ReadScope<'_>, args: Args<'a>) -> Result<Self> {
        if let Some(timeout_ms) = args.whole("timeout", 0..=i64::MAX)?.filter(|&timeout_ms| timeout_ms > 0) {
            scope.budget.shorten(Duration::from_millis(timeout_ms as u64));
        }
        let options = OptionFlags::parse(args)?;
        let tier = args.parsed("tier", "a tier's number, 0 for the raw samples", |text| text.parse::<i64>().ok())?;
        Ok(Self {
            window: WindowSpec::parse(args, options)?,
            method: Method::parse(args)?,
            options,
            dimensions: SimplePattern::parse(args.all(DIMENSION_PARAMETERS))?,
            group_by: args.words("group_by"),
            only_tier: tier
                .and_then(|tier| usize::try_from(tier).ok().map(TierId))
                .filter(|&tier| tier <= scope.stores.tier_steps().coarsest()),
            carries_forward: false,
            as_rates: args.choice("algorithm", &[("absolute", false), ("incremental", true)])?,
        })
    }

    pub fn reads_as_rate(&self, member: &ChartSeries) -> bool {
        self.as_rates.unwrap_or(member.is_counter)
    }
}
