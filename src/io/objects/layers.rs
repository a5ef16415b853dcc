//! A file of records in the cold store, as a base and the changes of each later version. `docs/format.md` has the
//! layout, under "Cold store".
//!
//! A *layer* holds a whole version of the file. Each record is compressed against the record at the same position in
//! the layer before, so a record that has changed little takes little. All layers are read side by side, one record at a
//! time, and damage costs only the records at its position.

use std::io::Read;

use zstd::zstd_safe::{self, CCtx, CParameter};

use super::blob::Download;
use super::{Blob, ColdStore, Part, Uploader};
use crate::io::framing::format::HEADER_BYTES;
use crate::io::framing::records::{self, FRAME_BYTES, LogReader};
use crate::io::{CancelToken, File, Result, StorageError};
use crate::model::varint::{self, Malformed, Reader};

/// The most layers of a file. Each is read for every upload, and holds one part in memory meanwhile.
const MAX_LAYERS: usize = 24;
/// The later layers may take this many times the bytes of the first. That bounds what is stored and read in vain.
const MAX_GROWTH: u64 = 3;
/// Smaller than other parts, since a reader holds one for each layer.
const LAYER_PART_BYTES: u32 = 1 << 20;
/// A file with a larger record is not put in layers. The limit bounds what a reader allocates, whatever its input.
const MAX_RECORD_BYTES: usize = 256 << 20;
/// The zeros that stand for lost pieces. More than a header, so that a lost first record leaves a gap too.
const GAP_BYTES: usize = 2 * HEADER_BYTES;
/// Lower levels keep too few positions of the earlier record to find most of what it shares.
const ZSTD_LEVEL: i32 = 7;

/// The versions of a file, oldest first. Only the newest can be restored.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Layers(Vec<Blob>);

impl Layers {
    pub fn blobs(&self) -> &[Blob] {
        &self.0
    }

    /// Whether another layer may go on top.
    pub fn has_room(&self) -> bool {
        let Some((first, later)) = self.0.split_first() else { return true };
        self.0.len() < MAX_LAYERS && later.iter().map(Blob::size).sum::<u64>() < MAX_GROWTH * first.size()
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        varint::put(out, self.0.len() as u64);
        self.0.iter().for_each(|blob| blob.put(out));
    }

    pub fn read(reader: &mut Reader<'_>) -> std::result::Result<Self, Malformed> {
        let count = Some(reader.narrow()?).filter(|count| (1..=MAX_LAYERS).contains(count)).ok_or(Malformed)?;
        (0..count).map(|_| Blob::read(reader)).collect::<std::result::Result<_, _>>().map(Self)
    }

    /// Writes the newest version to an empty file, and returns the first damage. A record that is lost leaves a gap,
    /// which the file's reader finds.
    pub fn copy(&self, store: &ColdStore, to: &File, cancel: CancelToken<'_>) -> Result<Option<StorageError>> {
        let mut stack = Stack::new(store, self, cancel);
        let mut offset = 0;
        let mut expected = 0;
        while let Some(position) = stack.next_position()? {
            let Some(piece) = stack.piece(position)? else { continue };
            let mut bytes = if position > expected { vec![0; GAP_BYTES] } else { Vec::new() };
            if position == 0 {
                bytes = piece;
            } else {
                records::put(&mut bytes, offset, &piece);
            }
            to.write_at(offset, &bytes)?;
            offset += bytes.len() as u64;
            expected = position.saturating_add(1);
        }
        to.sync()?;
        stack.finish()
    }

    /// Uploads a file as one more layer, and reads all the earlier ones back for that. Fails if one is damaged. Returns
    /// `None` unless the file is a header and sound records, as no other file could be restored byte for byte.
    pub fn with_file(&self, file: &File, uploader: &mut Uploader, cancel: CancelToken<'_>) -> Result<Option<Self>> {
        let store = uploader.store();
        let part_bytes = store.part_bytes.min(LAYER_PART_BYTES) as usize;
        let mut stack = Stack::new(&store, self, cancel);
        let mut reader = LogReader::new(file)?;
        let size = file.size()?;
        let mut layer = Blob::default();
        let mut unsent = Vec::new();
        let mut offset = 0;
        for position in 0.. {
            let (piece, frame_bytes) = match position {
                0 => (reader.get(0, HEADER_BYTES)?, 0),
                _ => (reader.next_record(offset)?.filter(|found| found.0 == offset).map(|found| found.1), FRAME_BYTES),
            };
            let Some(piece) = piece.filter(|piece| piece.len() <= MAX_RECORD_BYTES) else { return Ok(None) };
            offset += (frame_bytes + piece.len()) as u64;
            let earlier = stack.piece(position)?.unwrap_or_default();
            let Some(entry) = compress(position, piece, &earlier) else { return Ok(None) };
            records::put(&mut unsent, layer.size(), &entry);
            let ready_bytes = if offset == size { unsent.len() } else { unsent.len() / part_bytes * part_bytes };
            for part in unsent[..ready_bytes].chunks(part_bytes) {
                layer.0.extend(uploader.upload_bytes(part, cancel)?.0);
            }
            unsent.drain(..ready_bytes);
            if offset == size {
                break;
            }
        }
        file.uncache(0, 0);
        stack.finish()?.map_or_else(|| Ok(Some(Self([&self.0[..], &[layer]].concat()))), Err)
    }
}

/// A layer's record for the piece at `position`. `None` if zstd has no memory.
fn compress(position: u64, piece: &[u8], earlier: &[u8]) -> Option<Vec<u8>> {
    let mut context = CCtx::try_create()?;
    context.set_parameter(CParameter::CompressionLevel(ZSTD_LEVEL)).ok()?;
    // The checksum fails if the frame is applied to other bytes than `earlier`.
    context.set_parameter(CParameter::ChecksumFlag(true)).ok()?;
    context.ref_prefix(earlier).ok()?;
    let mut frame = Vec::with_capacity(zstd_safe::compress_bound(piece.len()));
    context.compress2(&mut frame, piece).ok()?;
    let mut entry = Vec::new();
    varint::put(&mut entry, position);
    entry.extend_from_slice(&frame);
    Some(entry)
}

fn decompress(frame: &[u8], earlier: &[u8]) -> Option<Vec<u8>> {
    let decoder = zstd::Decoder::with_ref_prefix(frame, earlier).ok()?.single_frame();
    let mut piece = Vec::new();
    decoder.take(MAX_RECORD_BYTES as u64 + 1).read_to_end(&mut piece).ok()?;
    (piece.len() <= MAX_RECORD_BYTES).then_some(piece)
}

/// Reads all layers of a file side by side. A *piece* is the file's header, at position 0, or the payload of a record.
struct Stack<'a> {
    source: Source<'a>,
    layers: Vec<LayerReader<'a>>,
}

/// Where the layers' parts come from, and the first damage among them.
struct Source<'a> {
    store: &'a ColdStore,
    cancel: CancelToken<'a>,
    damage: Option<StorageError>,
}

/// Goes through the records of one layer.
struct LayerReader<'a> {
    blob: &'a Blob,
    unread: std::slice::Iter<'a, Part>,
    /// The bytes from `offset` in the layer on, of which `used` have been gone through.
    bytes: Vec<u8>,
    offset: u64,
    used: usize,
    /// The position and the frame of the record that has been read ahead.
    next: Option<(u64, Vec<u8>)>,
}

impl<'a> Stack<'a> {
    fn new(store: &'a ColdStore, layers: &'a Layers, cancel: CancelToken<'a>) -> Self {
        let reader = |blob: &'a Blob| LayerReader {
            blob,
            unread: blob.0.iter(),
            bytes: Vec::new(),
            offset: 0,
            used: 0,
            next: None,
        };
        Self { source: Source { store, cancel, damage: None }, layers: layers.0.iter().map(reader).collect() }
    }

    /// The next position for which the newest layer has a record.
    fn next_position(&mut self) -> Result<Option<u64>> {
        self.layers.last_mut().map_or(Ok(None), |newest| newest.peek(&mut self.source))
    }

    /// The newest version's piece at a position, unless that version has none or it is lost. Positions must rise.
    fn piece(&mut self, position: u64) -> Result<Option<Vec<u8>>> {
        let mut piece: Option<Vec<u8>> = None;
        for layer in &mut self.layers {
            while layer.peek(&mut self.source)?.is_some_and(|next| next < position) {
                layer.next = None;
            }
            let earlier = piece.take().unwrap_or_default();
            if let Some((_, frame)) = layer.next.take_if(|(next, _)| *next == position) {
                piece = decompress(&frame, &earlier);
                if piece.is_none() {
                    layer.note_damage(&mut self.source);
                }
            }
        }
        Ok(piece)
    }

    /// Checks the parts that were not needed, and returns the first damage.
    fn finish(mut self) -> Result<Option<StorageError>> {
        for &part in self.layers.into_iter().flat_map(|layer| layer.unread) {
            self.source.download(part)?;
        }
        Ok(self.source.damage)
    }
}

impl Source<'_> {
    fn download(&mut self, part: Part) -> Result<bytes::Bytes> {
        self.store.check_cancelled(self.cancel)?;
        let Download { bytes, damage } = self.store.download(part)?;
        self.damage = self.damage.take().or(damage);
        Ok(bytes)
    }
}

impl LayerReader<'_> {
    /// The position of the next sound record.
    fn peek(&mut self, source: &mut Source<'_>) -> Result<Option<u64>> {
        while self.next.is_none() {
            let rest = &self.bytes[self.used..];
            let offset = self.offset + self.used as u64;
            if records::is_cut_short(rest, offset)
                && let Some(&part) = self.unread.next()
            {
                self.bytes.drain(..self.used);
                (self.offset, self.used) = (offset, 0);
                // A part of the wrong size must not move the records after it.
                let len = self.bytes.len() + part.size.min(LAYER_PART_BYTES) as usize;
                self.bytes.extend_from_slice(&source.download(part)?);
                self.bytes.resize(len, 0);
            } else if rest.is_empty() {
                break;
            } else if let Some(payload) = records::parse(rest, offset)
                && let mut entry = Reader(payload)
                && let Ok(position) = entry.varint()
            {
                self.next = Some((position, entry.0.to_vec()));
                self.used += FRAME_BYTES + payload.len();
            } else {
                self.note_damage(source);
                self.used += 1;
            }
        }
        Ok(self.next.as_ref().map(|&(position, _)| position))
    }

    fn note_damage(&self, source: &mut Source<'_>) {
        source.damage.get_or_insert_with(|| StorageError::Damaged {
            path: source.store.path(&self.blob.0.first().map_or_else(String::new, |part| part.name())),
            part: "layer",
            offset: self.offset + self.used as u64,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::super::simulated::SimObjects;
    use super::*;
    use crate::io::framing::format::FileKind;
    use crate::io::sim_disk::SimDisk;

    const KIND: FileKind = FileKind { magic: *b"EXAMPLE\0", version: 1 };

    fn log(payloads: &[Vec<u8>]) -> Vec<u8> {
        let mut bytes = KIND.header();
        payloads.iter().for_each(|payload| records::put(&mut bytes, 0, payload));
        bytes
    }

    fn file_of(bytes: &[u8]) -> File {
        let file = SimDisk::new(0).folder().create("f").unwrap();
        file.write_at(0, bytes).unwrap();
        file
    }

    fn noise(dice: &mut fastrand::Rng, len: usize) -> Vec<u8> {
        (0..len).map(|_| dice.u8(..)).collect()
    }

    fn uploader(objects: &SimObjects) -> Uploader {
        Uploader::new(objects.connect(&Default::default()))
    }

    fn add(layers: &Layers, objects: &SimObjects, payloads: &[Vec<u8>]) -> Result<Layers> {
        layers.with_file(&file_of(&log(payloads)), &mut uploader(objects), CancelToken::NEVER).map(Option::unwrap)
    }

    fn restored(layers: &Layers, objects: &SimObjects) -> (File, Option<StorageError>) {
        let file = file_of(&[]);
        let damage = layers.copy(&uploader(objects).store(), &file, CancelToken::NEVER).unwrap();
        (file, damage)
    }

    #[test]
    fn every_version_comes_back_byte_for_byte_and_costs_about_what_it_adds() {
        let mut dice = fastrand::Rng::with_seed(1);
        let objects = SimObjects::new(0, 777);
        let mut payloads = Vec::from_iter((0..4).map(|_| noise(&mut dice, 20_000)));
        let mut layers = add(&Layers::default(), &objects, &payloads).unwrap();
        while layers.has_room() {
            payloads.resize(dice.usize(4..7), Vec::new());
            for payload in &mut payloads {
                let at = dice.usize(..=payload.len());
                payload.splice(at..at, noise(&mut dice, 100));
            }
            layers = add(&layers, &objects, &payloads).unwrap();
            let (file, damage) = restored(&layers, &objects);
            assert!(damage.is_none() && file.read_up_to(0, usize::MAX).unwrap() == log(&payloads));
            assert!(layers.0.last().unwrap().size() < 1200, "{}", layers.0.last().unwrap().size());
        }
        assert_eq!(layers.0.len(), MAX_LAYERS);
    }

    #[test]
    fn layers_that_share_nothing_end_when_they_have_grown_large() {
        let mut dice = fastrand::Rng::with_seed(1);
        let objects = SimObjects::new(0, 9999);
        let mut layers = Layers::default();
        while layers.has_room() {
            layers = add(&layers, &objects, &[noise(&mut dice, 5000 + 99 * layers.0.len())]).unwrap();
        }
        assert_eq!(layers.0.len(), 4);
    }

    #[test]
    fn a_damaged_part_costs_its_records_alone_leaves_a_gap_and_takes_no_further_layer() {
        let mut dice = fastrand::Rng::with_seed(1);
        let objects = SimObjects::new(0, 300);
        let mut payloads = Vec::from_iter((0..6).map(|_| noise(&mut dice, 400)));
        let first = add(&Layers::default(), &objects, &payloads).unwrap();
        payloads.pop();
        payloads.iter_mut().for_each(|payload| payload.extend(noise(&mut dice, 400)));
        let layers = add(&first, &objects, &payloads).unwrap();
        let spoilers: [fn(&mut Vec<u8>); 2] = [|bytes| bytes[0] ^= 1, |bytes| bytes.truncate(1)];
        for (part, spoil) in layers.0.iter().flat_map(|blob| &blob.0).flat_map(|part| spoilers.map(|one| (part, one))) {
            let sound = objects.with_objects(|all| all[&part.name()].clone());
            let mut bytes = sound.to_vec();
            spoil(&mut bytes);
            objects.with_objects(|all| all.insert(part.name(), bytes.into()));
            let (file, damage) = restored(&layers, &objects);
            let mut found = Vec::new();
            let scan = records::scan(&file, KIND, |_, payload| {
                found.push(payloads.iter().position(|sent| sent == payload).unwrap());
                Ok(())
            });
            assert!(damage.unwrap().is_damage() && found.len() >= 3 && found.is_sorted(), "{found:?}");
            assert!(scan.unwrap().hole.is_some() || found.iter().copied().eq(0..found.len()), "{found:?}");
            assert!(add(&layers, &objects, &payloads).unwrap_err().is_damage());
            objects.with_objects(|all| all.insert(part.name(), sound));
        }
    }

    #[test]
    fn a_file_with_anything_but_sound_records_is_not_put_in_layers() {
        let sound = log(&[vec![1; 9], vec![2; 9]]);
        let mut flipped = sound.clone();
        flipped[30] ^= 1;
        for bytes in [&flipped, &sound[..9], &sound[..sound.len() - 1], &[&sound[..], &[0]].concat()] {
            let uploader = &mut uploader(&SimObjects::new(0, 99));
            assert_eq!(Layers::default().with_file(&file_of(bytes), uploader, CancelToken::NEVER).unwrap(), None);
        }
    }
}
