//! Reading one series, across its pages in memory and on disk.

mod presence;
mod reader;

pub use reader::SeriesReader;
