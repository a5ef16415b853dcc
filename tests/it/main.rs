//! The real binary, seen from outside. One test program, since linking is slow.

mod access;
mod backup;
mod browser;
mod certificates;
mod client;
mod data_api;
mod deletes;
mod edges;
mod grafana;
mod histograms;
mod layers;
mod lifecycle;
mod limits;
mod lookups;
mod migration;
mod page;
mod peers;
mod process;
mod promql_cases;
mod query;
mod read;
mod real_senders;
mod senders;
mod wire;
mod write;
