//! A resource: the sender that metrics describe. It gives its series `job` and `instance`, and has a `target_info`.

use std::sync::Arc;

use super::attributes::{Attributes, Source};
use super::fields::{Result, each_message};
use super::{Translation, values};
use crate::model::MINUTE_MS;
use crate::model::labels::MAX_SET_BYTES;

/// The attributes that become `job` and `instance`.
const IDENTITY_KEYS: [&[u8]; 3] = [b"service.namespace", b"service.name", b"service.instance.id"];
/// The time between two samples of `target_info`: half of PromQL's lookback.
const INFO_INTERVAL_MS: i64 = 5 * MINUTE_MS / 2;

/// The attributes of a resource that all its series get as labels.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Promoted {
    #[default]
    None,
    Named(Arc<[String]>),
    All,
}

impl Promoted {
    /// Parses keys separated by commas, or `all` or `none`. An error states what was expected.
    pub fn parse(text: &str) -> std::result::Result<Self, String> {
        let keys = Vec::from_iter(text.split(',').map(str::trim));
        match keys[..] {
            ["none"] => Ok(Self::None),
            ["all"] => Ok(Self::All),
            _ if keys.iter().all(|key| !["", "none", "all"].contains(key) && !key.contains(char::is_whitespace)) => {
                Ok(Self::Named(keys.into_iter().map(String::from).collect()))
            }
            _ => Err("expected keys of attributes separated by commas, such as k8s.pod.name, or all, or none".into()),
        }
    }

    fn contains(&self, key: &[u8]) -> bool {
        match self {
            Self::None => false,
            Self::Named(keys) => keys.iter().any(|own| own.as_bytes() == key),
            Self::All => true,
        }
    }
}

/// The labels that a resource gives.
#[derive(Default)]
pub struct Resource<'a> {
    /// Those of each of its series.
    pub inherited: Attributes<'a>,
    /// Those of `target_info`. `None` if that series would identify no target, or say nothing about one.
    pub info: Option<Attributes<'a>>,
}

impl<'a> Resource<'a> {
    /// Reads the resource in a `ResourceMetrics`.
    pub fn read(resource_metrics: &'a [u8], Translation { strategy, promoted }: &Translation) -> Result<Self> {
        let (mut inherited, mut info) = (Attributes::default(), Attributes::default());
        let mut identity = [const { Vec::new() }; 3];
        let mut has_others = false;
        each_message(resource_metrics, 1, |resource| {
            each_message(resource, 1, |attribute| {
                let (key, value) = values::key_value(attribute)?;
                if promoted.contains(key) {
                    inherited.add(key, value, Source::Promoted, *strategy)?;
                }
                match IDENTITY_KEYS.iter().position(|&own| own == key) {
                    // No series can have such a label, so this leaves the fault with all of them.
                    Some(_) if value.len() > 2 * MAX_SET_BYTES => inherited.add(key, value, Source::Own, *strategy),
                    Some(at) => {
                        identity[at].clear();
                        values::put_text(&mut identity[at], value)
                    }
                    None => {
                        has_others = true;
                        info.add(key, value, Source::Own, *strategy)
                    }
                }
            })
        })?;
        let [namespace, name, instance] = identity;
        let job = if namespace.is_empty() || name.is_empty() { name } else { [namespace, name].join(&b'/') };
        for labels in [&mut inherited, &mut info] {
            labels.add_identity("job", &job)?;
            labels.add_identity("instance", &instance)?;
        }
        let has_info = has_others && !(job.is_empty() && instance.is_empty());
        Ok(Self { inherited, info: has_info.then_some(info) })
    }
}

/// The times of `target_info` for points at these rising times: at even intervals from the oldest, and at the newest.
/// A long gap between points gets only two at each end.
pub fn info_times(points_ms: &[i64]) -> impl Iterator<Item = i64> + '_ {
    let mut next_ms = points_ms.first().copied().unwrap_or_default();
    let between = points_ms.iter().flat_map(move |&point_ms| {
        let due = (point_ms - next_ms + INFO_INTERVAL_MS - 1).div_euclid(INFO_INTERVAL_MS).max(0);
        let first_ms = next_ms;
        next_ms += due * INFO_INTERVAL_MS;
        (0..due.min(2)).chain((due - 2).max(2)..due).map(move |nth| first_ms + nth * INFO_INTERVAL_MS)
    });
    between.chain(points_ms.last().copied())
}
