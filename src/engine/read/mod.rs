//! Reading one series, across its pages in memory and on disk.

mod basis;
mod plateau;
mod presence;
mod reader;

pub use basis::ReadBasis;
pub use plateau::PlateauSearch;
pub use reader::SeriesReader;
