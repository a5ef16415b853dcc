#![no_main]

promtier_fuzz::target!(rollups);
