//! Which data folder owns a cold store.
//!
//! ```text
//! claim: header | identity of its folder u64 | token of the last point u64 | token of the next u64 | checksum
//! ```
//!
//! A folder owns the store while the newest point has one of its two tokens. The next token is on disk before its point
//! is sent, so a lost answer or a crash costs no ownership. A claim is void in any other folder, so a copy is never the
//! owner. Of two clones of a whole disk, the one that first adds a point is.

use std::cmp::Ordering;
use std::io;

use super::point::Point;
use crate::model::varint::{Malformed, Reader};
use crate::system::cold::ColdStore;
use crate::system::format::{self, FileKind, HEADER_BYTES};
use crate::system::{Folder, Result, StorageError};

const CLAIM: FileKind = FileKind { magic: *b"PTIERCLM", version: 1 };
pub const FOLDER: &str = "cold";
const NAME: &str = "claim";
const VANISHED: &str = "its last restore point has vanished; is it still mounted?";

/// A token is 0 where there is none.
#[derive(Clone, Copy, Default)]
pub struct Claim {
    last: u64,
    next: u64,
}

impl Claim {
    /// An empty one stands in for one that is missing, damaged or from another folder.
    pub fn load(root: &Folder) -> Result<Self> {
        let folder = root.existing(FOLDER);
        let file = match folder.open(NAME) {
            Err(error) if error.is_not_found() => return Ok(Self::default()),
            result => result?,
        };
        CLAIM.admit(&file)?;
        let bytes = file.read_up_to(0, usize::MAX)?;
        let parse = |mut reader: Reader<'_>| Ok((reader.u64()?, Self { last: reader.u64()?, next: reader.u64()? }));
        let body = format::verified(&bytes).and_then(|bytes| bytes.get(HEADER_BYTES..)).ok_or(Malformed);
        match body.map(Reader).and_then(parse) {
            Ok((identity, claim)) => Ok(if identity == folder.identity()? { claim } else { Self::default() }),
            Err(Malformed) => {
                file.damage("claim", 0).report("no sample is lost: promtier adopt makes a new one");
                Ok(Self::default())
            }
        }
    }

    pub fn save(self, root: &Folder) -> Result<()> {
        let (folder, mut out) = (root.child(FOLDER)?, CLAIM.header());
        out.extend([folder.identity()?, self.last, self.next].into_iter().flat_map(u64::to_le_bytes));
        format::append_checksum(&mut out, 0);
        folder.replace(NAME, &out)
    }

    /// Whether the folder has ever made a point.
    pub fn has_point(self) -> bool {
        self.last != 0
    }

    /// Fails unless the folder made this point.
    pub fn check(self, store: &ColdStore, newest: &Point) -> Result<()> {
        if [self.last, self.next].contains(&newest.token) { Ok(()) } else { Err(taken(store)) }
    }

    /// The claim of a folder that made this point, if any, and is about to make the next.
    pub fn following(self, store: &ColdStore, own: Option<&Point>) -> Result<Self> {
        let last = own.map_or(0, |point| point.token);
        // An earlier try may still arrive, and must then pass for this folder's.
        let next = if self.last == last && self.next != 0 { self.next } else { store.nonce()? };
        Ok(Self { last, next })
    }

    /// Takes a store that has no point, with one that is empty.
    pub fn found(self, root: &Folder, store: &ColdStore, goes_on: &dyn Fn() -> bool) -> Result<Point> {
        self.following(store, None)?.publish(root, store, Point { number: 1, ..Point::default() }, goes_on)
    }

    /// Adds a point as the newest, which makes `root` the owner. Its token is set here.
    pub fn publish(self, root: &Folder, store: &ColdStore, point: Point, goes_on: &dyn Fn() -> bool) -> Result<Point> {
        let point = Point { token: self.next, ..point };
        let failure = |cause: &str| Err(store.failure("write", io::Error::other(cause)));
        // Without the point before, this is another place, such as what a mount that has dropped leaves behind.
        let follows = |numbers: &[u64]| point.number == 1 || numbers.contains(&(point.number - 1));
        let numbers = Point::numbers(store)?;
        match numbers.last().cmp(&Some(&point.number)) {
            // That the point before is there proves nothing: a successor keeps it.
            Ordering::Greater => return Err(taken(store)),
            // A successor's, of which perhaps only the copy is left, or an earlier try that has arrived.
            Ordering::Equal => {}
            Ordering::Less if !follows(&numbers) => return failure(VANISHED),
            Ordering::Less => {
                self.save(root)?;
                store.create(&Point::name(point.number), point.to_bytes(), goes_on)?;
            }
        }
        // Old points are deleted, so a folder that has fallen behind finds its next number free too.
        let numbers = Point::numbers(store)?;
        let newest = numbers.last().map(|&number| Point::load(store, number)).transpose()?;
        if newest.as_ref().is_some_and(|newest| ![self.last, self.next].contains(&newest.token)) {
            return Err(taken(store));
        } else if newest.as_ref() != Some(&point) {
            return failure("the new restore point is not the one that it shows");
        } else if !follows(&numbers) {
            // Disowns the stray point, or the next round would build on it.
            Self { next: 0, ..self }.save(root)?;
            return failure(VANISHED);
        }
        let copy = Point::name_of_copy(point.number);
        store.create(&copy, point.to_bytes(), goes_on)?;
        if Point::load_from(store, point.number, &copy)? != point {
            return failure("the copy of the new restore point does not read back as it was written");
        }
        Self { last: self.next, next: 0 }.save(root).map(|()| point)
    }
}

fn taken(store: &ColdStore) -> StorageError {
    store.refusal(
        "belongs to another data folder; give each node a prefix of its own. To look into a copy or a snapshot, add \
         --cold-read-only. To replace the owner, use promtier adopt or promtier restore",
    )
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use bytes::Bytes;

    use super::*;
    use crate::system::cold::simulated::{Mishap, SimObjects};
    use crate::system::sim_disk::SimDisk;

    /// It cannot be in a committed folder, as a checkout has other inodes.
    #[test]
    fn a_claim_of_version_1_is_read() {
        let root = SimDisk::new(0).folder();
        let (folder, mut bytes) = (root.child("cold").unwrap(), FileKind { magic: *b"PTIERCLM", version: 1 }.header());
        bytes.extend(
            [folder.identity().unwrap().to_le_bytes(), [7, 0, 0, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0, 0, 0]].concat(),
        );
        format::append_checksum(&mut bytes, 0);
        folder.replace("claim", &bytes).unwrap();
        let Claim { last, next } = Claim::load(&root).unwrap();
        assert_eq!((last, next), (7, 256));
    }

    #[test]
    fn a_point_that_arrives_during_the_next_try_is_still_the_folders_own() {
        for seed in 0..50 {
            let (objects, root) = (SimObjects::new(seed, 9), SimDisk::new(0).folder());
            let store = objects.connect();
            let add = |taken_ms| {
                let point = Point { number: 1, taken_ms, ..Point::default() };
                Claim::load(&root)?.following(&store, None)?.publish(&root, &store, point, &|| true)
            };
            objects.fail_after(0, Mishap::Delayed);
            assert!(add(1).is_err());
            let second = add(2);
            let newest = Point::newest(&store).unwrap().unwrap();
            assert_eq!(second.is_ok(), newest.taken_ms == 2);
            Claim::load(&root).unwrap().check(&store, &newest).unwrap();
        }
    }

    #[test]
    fn of_two_clones_only_the_first_to_add_a_point_goes_on() {
        let (store, [one, other]) = (SimObjects::new(0, 9).connect(), [0, 1].map(|seed| SimDisk::new(seed).folder()));
        let add = |root: &Folder, claim: Claim, after: Option<&Point>| {
            let point = Point { number: after.map_or(1, |point| point.number + 1), ..Point::default() };
            claim.following(&store, after)?.publish(root, &store, point, &|| true)
        };
        let first = add(&one, Claim::default(), None).unwrap();
        let shared = Claim::load(&one).unwrap();
        let second = add(&one, shared, Some(&first)).unwrap();
        assert!(add(&other, shared, Some(&first)).is_err());
        let third = add(&one, Claim::load(&one).unwrap(), Some(&second)).unwrap();
        Point::delete(&store, 2).unwrap();
        assert!(add(&other, shared, Some(&first)).is_err());
        assert_eq!([&one, &other].map(|root| Claim::load(root).unwrap().check(&store, &third).is_ok()), [true, false]);
    }

    /// Adds a second point, and lets `meddle` at the objects just before it is sent. Returns the error.
    fn failure_after(meddle: impl Fn(&mut BTreeMap<String, Bytes>)) -> (String, Claim, Point) {
        let (objects, root) = (SimObjects::new(0, 9), SimDisk::new(0).folder());
        let store = objects.connect();
        let first = Claim::default().found(&root, &store, &|| true).unwrap();
        let claim = Claim::load(&root).unwrap().following(&store, Some(&first)).unwrap();
        let goes_on = || {
            objects.with_objects(&meddle);
            true
        };
        let error = claim.publish(&root, &store, Point { number: 2, ..Point::default() }, &goes_on).unwrap_err();
        (error.to_string(), Claim::load(&root).unwrap(), Point::load(&store, 2).unwrap())
    }

    #[test]
    fn a_point_that_lands_where_the_last_has_just_vanished_is_disowned() {
        let (error, claim, stray) = failure_after(BTreeMap::clear);
        assert!(error.ends_with(VANISHED) && ![claim.last, claim.next].contains(&stray.token), "{error}");
    }

    #[test]
    fn a_point_whose_copy_differs_fails_and_costs_no_ownership() {
        let (error, claim, point) =
            failure_after(|all| _ = all.insert(Point::name_of_copy(2), Point::default().to_bytes().into()));
        assert!(error.contains("the copy of the new restore point") && claim.next == point.token, "{error}");
    }
}
