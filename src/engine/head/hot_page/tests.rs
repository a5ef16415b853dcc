use proptest::prelude::*;

use super::*;
use crate::engine::head::Stragglers;

const START_MS: i64 = 1_700_000_000_000;

fn decoded(page: &HotPage, range: TimeRange) -> (Result<(), Malformed>, Samples) {
    let mut samples = Samples::default();
    (page.decode_within(range, &mut samples), samples)
}

fn push(page: &mut HotPage, sample: Sample, block_len: usize) {
    if page.is_due_for_block(block_len) {
        page.seal_block(&mut BlockCoder::default(), &mut Samples::default());
    }
    page.push(sample);
}

fn image(page: &HotPage) -> Vec<u8> {
    let mut image = Vec::new();
    page.put(&mut image);
    image
}

fn read(image: &[u8], max_len: usize) -> Result<HotPage, Malformed> {
    let record = SharedBytes::new(image);
    HotPage::read(&mut Reader(&record), &record, max_len)
}

/// A counter of seconds, which fills the log with five or six bytes at each scrape.
fn busy(scrape: i64) -> Sample {
    Sample::new(START_MS + 15_000 * scrape, (1490 * scrape + scrape * scrape % 7) as f64 / 100.0)
}

fn busy_page(scrapes: i64) -> HotPage {
    let mut page = HotPage::default();
    (0..scrapes).for_each(|scrape| push(&mut page, busy(scrape), 100));
    page
}

/// A gap, the bits of a value and their shift, and a count.
fn stretches() -> impl Strategy<Value = Vec<(i64, u64, u32, usize)>> {
    let gap = prop_oneof![-2..3i64, -9000..9000i64, 100..9000i64, any::<i64>()];
    prop::collection::vec((gap, any::<u64>(), 0..=64u32, 1..150usize), 0..12)
}

proptest! {
    #[test]
    fn samples_come_back_in_order_and_a_checkpoint_can_be_continued(
        stretches in stretches(),
        checkpoint_at in 0..600usize,
        block_len in 1..200usize,
        seed: u64,
    ) {
        let mut dice = fastrand::Rng::with_seed(seed);
        let mut page = HotPage::default();
        let mut written = Vec::new();
        let mut time_ms = 0i64;
        for (gap, bits, shift, count) in stretches {
            for _ in 0..count {
                if written.len() == checkpoint_at {
                    page = read(&image(&page), 4096).unwrap();
                }
                if dice.u8(..40) == 0 {
                    page.freeze_log();
                }
                let jitter_ms = if count % 2 == 0 && dice.u8(..4) == 0 { dice.i64(-9..9) } else { 0 };
                time_ms = time_ms.wrapping_add(gap).wrapping_add(jitter_ms);
                let noise = if count % 3 == 0 { dice.u64(..) } else { 0 };
                written.push(Sample::new(time_ms, f64::from_bits((bits ^ noise).checked_shl(shift).unwrap_or(0))));
                push(&mut page, written[written.len() - 1], block_len);
            }
        }
        written.dedup();
        prop_assert_eq!((page.len(), page.range()), (written.len(), Sample::hull(&written)));
        let ends = [(); 2].map(|()| dice.choice(&written).map_or(0, |sample| sample.time_ms));
        for range in [TimeRange::ALL, TimeRange::new(ends[0].min(ends[1]), ends[0].max(ends[1]))] {
            let within = written.iter().copied().filter(|sample| range.contains(sample.time_ms));
            prop_assert_eq!(decoded(&page, range), (Ok(()), Samples::from_iter(within)));
        }
    }

    #[test]
    fn any_bytes_are_refused_or_make_a_sound_page(run in 0..130u8, log: Vec<u8>) {
        let mut image = vec![run];
        varint::put_bytes(&mut image, &log[..log.len() % 9]);
        if let Ok(page) = read(&image, 100) {
            prop_assert!(decoded(&page, TimeRange::ALL).1.len() == page.len() && page.len() <= 100);
        }
    }
}

#[test]
fn a_wrong_byte_in_a_block_is_refused_or_reported_or_leaves_the_page_consistent() {
    let sound = image(&busy_page(250));
    let mut reported = 0;
    for (at, flip) in (0..sound.len()).flat_map(|at| [1, 0x10, 0x80].map(|flip| (at, flip))) {
        let mut bytes = sound.clone();
        bytes[at] ^= flip;
        let Ok(mut page) = read(&bytes, 4096) else { continue };
        (250..400).for_each(|scrape| push(&mut page, busy(scrape), 100));
        let (outcome, samples) = decoded(&page, TimeRange::ALL);
        assert_eq!(outcome.is_ok(), samples.len() == page.len());
        assert!(samples.times.iter().all(|&time_ms| page.range().contains(time_ms)));
        assert!(samples.iter().rev().take(150).eq((250..400).rev().map(busy)));
        reported += usize::from(outcome.is_err());
    }
    assert!(reported > 0);
}

#[test]
fn a_reader_shares_the_blocks_and_decodes_only_those_in_its_range() {
    let mut page = busy_page(1000);
    let reader = page.clone();
    assert!(std::ptr::eq(reader.block_bytes(), page.block_bytes()));
    (1000..1200).for_each(|scrape| push(&mut page, busy(scrape), 100));
    assert_eq!(decoded(&reader, TimeRange::ALL), (Ok(()), (0..1000).map(busy).collect()));

    // The first block claims a sample more than it has.
    let mut bytes = image(&page);
    *bytes.iter_mut().find(|byte| **byte == 100).unwrap() += 1;
    let page = read(&bytes, 4096).unwrap();
    let rest = Samples::from_iter((100..1200).map(busy));
    assert_eq!(decoded(&page, rest.range()), (Ok(()), rest.clone()));
    assert_eq!(decoded(&page, TimeRange::ALL), (Err(Malformed), rest));
}

#[test]
fn a_late_sample_stays_when_it_enters_a_block_while_its_page_loses_its_stragglers() {
    let mut page = busy_page(50);
    let stragglers = Stragglers::until(busy(9).time_ms, &page).unwrap();
    let later = Vec::from_iter([Sample::new(busy(3).time_ms, -1.0)].into_iter().chain((50..300).map(busy)));
    later.iter().for_each(|&sample| push(&mut page, sample, 100));
    stragglers.remove_from(&mut page);
    assert_eq!(decoded(&page, TimeRange::ALL), (Ok(()), (10..50).map(busy).chain(later).collect()));
}

#[test]
fn floats_do_not_pay_for_histograms() {
    assert_eq!(size_of::<SampleLog>(), size_of::<Vec<u8>>());
    assert_eq!(size_of::<crate::engine::head::Head>(), 160);
}

#[test]
fn a_constant_series_takes_almost_no_memory_and_a_busy_one_little() {
    let mut page = HotPage::default();
    (0..1024).for_each(|scrape| push(&mut page, Sample { value: 0.1, ..busy(scrape) }, 100));
    assert!(page.heap_bytes() <= 100 && page.block_bytes().is_empty(), "{}", page.heap_bytes());
    assert!(busy_page(1024).heap_bytes() <= 1200, "{}", busy_page(1024).heap_bytes());
}
