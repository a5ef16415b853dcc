//! Which data folder owns a cold store.
//!
//! ```text
//! claim: header | identity of its folder u64 | token of the last point u64 | token of the next u64 | checksum
//! ```
//!
//! A folder owns the cold store while the newest restore point has one of the folder's two tokens. The next token is on
//! disk before its restore point is uploaded, so a lost response or a crash costs no ownership. A claim is void in any
//! other folder, so a copy is never the owner. Of two clones of a whole disk, the first to add a restore point becomes
//! the owner.

use std::cmp::Ordering;
use std::io;

use super::point::RestorePoint;
use crate::io::framing::format::{self, FileKind};
use crate::io::objects::ColdStore;
use crate::io::{CancelToken, Folder, Result, StorageError};
use crate::model::varint::Reader;
use crate::store::folder::CLAIM_FOLDER;

const CLAIM: FileKind = FileKind { magic: *b"PTIERCLM", version: 1 };
const NAME: &str = "claim";
const VANISHED: &str = "its last restore point has vanished; is it still mounted?";

/// A data folder's proof of ownership: the tokens of its last restore point and of its next. A token is 0 where there
/// is none.
#[derive(Clone, Copy, Default)]
pub struct Claim {
    last: u64,
    next: u64,
}

impl Claim {
    /// Loads the folder's claim. Returns an empty claim if the file is missing, damaged or from another folder.
    pub fn load(root: &Folder) -> Result<Self> {
        let folder = root.existing(CLAIM_FOLDER);
        let parse = |mut reader: Reader<'_>| Ok((reader.u64()?, Self { last: reader.u64()?, next: reader.u64()? }));
        let outcome = "no sample is lost: promtier adopt makes a new one";
        Ok(match CLAIM.load_if_sound(&folder, NAME, "claim", outcome, parse)? {
            Some((identity, claim)) if identity == folder.identity()? => claim,
            _ => Self::default(),
        })
    }

    pub fn save(self, root: &Folder) -> Result<()> {
        let folder = root.child(CLAIM_FOLDER)?;
        let mut out = CLAIM.header();
        out.extend([folder.identity()?, self.last, self.next].into_iter().flat_map(u64::to_le_bytes));
        format::append_checksum(&mut out, 0);
        folder.replace(NAME, &out)
    }

    /// Whether the folder has ever made a restore point.
    pub fn has_point(self) -> bool {
        self.last != 0
    }

    /// Fails unless the folder made this restore point.
    pub fn check(self, store: &ColdStore, newest: &RestorePoint) -> Result<()> {
        if [self.last, self.next].contains(&newest.token) { Ok(()) } else { Err(not_owner_error(store)) }
    }

    /// The claim with which the folder adds its next restore point, after `own_point` if there is one.
    pub fn following(self, store: &ColdStore, own_point: Option<&RestorePoint>) -> Result<Self> {
        let last = own_point.map_or(0, |point| point.token);
        // An earlier try may still arrive, and must then pass for this folder's.
        let next = if self.last == last && self.next != 0 { self.next } else { store.nonce()? };
        Ok(Self { last, next })
    }

    /// Takes ownership of a cold store that has no restore point, by adding an empty one.
    pub fn publish_first(self, root: &Folder, store: &ColdStore, cancel: CancelToken<'_>) -> Result<RestorePoint> {
        self.following(store, None)?.publish(root, store, RestorePoint { number: 1, ..RestorePoint::default() }, cancel)
    }

    /// Adds a restore point as the newest, which makes `root` the owner. The restore point's token is set here.
    pub fn publish(
        self,
        root: &Folder,
        store: &ColdStore,
        point: RestorePoint,
        cancel: CancelToken<'_>,
    ) -> Result<RestorePoint> {
        let point = RestorePoint { token: self.next, ..point };
        let failure = |cause: &str| Err(store.failure("write", io::Error::other(cause)));
        // A cold store that lacks the previous restore point is a different location, such as the folder that a dropped
        // mount leaves behind.
        let follows = |numbers: &[u64]| point.number == 1 || numbers.contains(&(point.number - 1));
        let numbers = RestorePoint::numbers(store)?;
        match numbers.last().cmp(&Some(&point.number)) {
            // The presence of the previous restore point proves nothing, since a successor keeps it.
            Ordering::Greater => return Err(not_owner_error(store)),
            // The number is taken: by a successor's restore point, of which perhaps only the copy is left, or by an
            // earlier try that has arrived.
            Ordering::Equal => {}
            Ordering::Less if !follows(&numbers) => return failure(VANISHED),
            Ordering::Less => {
                self.save(root)?;
                store.create(&RestorePoint::name(point.number), point.to_bytes(), cancel)?;
            }
        }
        // Old points are deleted, so a folder that has fallen behind finds its next number free too.
        let numbers = RestorePoint::numbers(store)?;
        let newest = numbers.last().map(|&number| RestorePoint::load(store, number)).transpose()?;
        if newest.as_ref().is_some_and(|newest| ![self.last, self.next].contains(&newest.token)) {
            return Err(not_owner_error(store));
        } else if newest.as_ref() != Some(&point) {
            return failure("the new restore point is not the one that it shows");
        } else if !follows(&numbers) {
            // Disowns the stray point, or the next backup cycle would build on it.
            Self { next: 0, ..self }.save(root)?;
            return failure(VANISHED);
        }
        let copy = RestorePoint::name_of_copy(point.number);
        store.create(&copy, point.to_bytes(), cancel)?;
        if RestorePoint::load_from(store, point.number, &copy)? != point {
            return failure("the copy of the new restore point does not read back as it was written");
        }
        Self { last: self.next, next: 0 }.save(root).map(|()| point)
    }
}

fn not_owner_error(store: &ColdStore) -> StorageError {
    store.unusable(
        "belongs to another data folder; give each node a prefix of its own. To look into a copy or a snapshot, add \
         --cold-read-only. To replace the owner, use promtier adopt or promtier restore",
    )
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use bytes::Bytes;

    use super::*;
    use crate::io::objects::simulated::{ObjectFault, SimObjects};
    use crate::io::sim_disk::SimDisk;

    /// A claim in a pinned folder is void, as a checkout has other inodes.
    #[test]
    fn a_claim_of_version_1_is_read() {
        let root = SimDisk::new(0).folder();
        let folder = root.child("cold").unwrap();
        let mut bytes = FileKind { magic: *b"PTIERCLM", version: 1 }.header();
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
            let objects = SimObjects::new(seed, 9);
            let root = SimDisk::new(0).folder();
            let store = objects.connect(&Default::default());
            let add = |taken_ms| {
                let point = RestorePoint { number: 1, taken_ms, ..RestorePoint::default() };
                Claim::load(&root)?.following(&store, None)?.publish(&root, &store, point, CancelToken::NEVER)
            };
            objects.fail_after(0, ObjectFault::Delayed);
            assert!(add(1).is_err());
            let second = add(2);
            let newest = RestorePoint::newest(&store).unwrap().unwrap();
            assert_eq!(second.is_ok(), newest.taken_ms == 2);
            Claim::load(&root).unwrap().check(&store, &newest).unwrap();
        }
    }

    #[test]
    fn of_two_clones_only_the_first_to_add_a_point_continues() {
        let store = SimObjects::new(0, 9).connect(&Default::default());
        let [one, other] = [0, 1].map(|seed| SimDisk::new(seed).folder());
        let add = |root: &Folder, claim: Claim, after: Option<&RestorePoint>| {
            let point = RestorePoint { number: after.map_or(1, |point| point.number + 1), ..RestorePoint::default() };
            claim.following(&store, after)?.publish(root, &store, point, CancelToken::NEVER)
        };
        let first = add(&one, Claim::default(), None).unwrap();
        let shared = Claim::load(&one).unwrap();
        let second = add(&one, shared, Some(&first)).unwrap();
        assert!(add(&other, shared, Some(&first)).is_err());
        let third = add(&one, Claim::load(&one).unwrap(), Some(&second)).unwrap();
        RestorePoint::delete(&store, 2).unwrap();
        assert!(add(&other, shared, Some(&first)).is_err());
        assert_eq!([&one, &other].map(|root| Claim::load(root).unwrap().check(&store, &third).is_ok()), [true, false]);
    }

    /// Adds a second point, and lets `meddle` at the objects just before it is sent. Returns the error.
    fn failure_after(meddle: impl Fn(&mut BTreeMap<String, Bytes>)) -> (String, Claim, RestorePoint) {
        let objects = SimObjects::new(0, 9);
        let root = SimDisk::new(0).folder();
        let store = objects.connect(&Default::default());
        let first = Claim::default().publish_first(&root, &store, CancelToken::NEVER).unwrap();
        let claim = Claim::load(&root).unwrap().following(&store, Some(&first)).unwrap();
        let cancel = || {
            objects.with_objects(&meddle);
            false
        };
        let error = claim
            .publish(&root, &store, RestorePoint { number: 2, ..RestorePoint::default() }, CancelToken::new(&cancel))
            .unwrap_err();
        (error.to_string(), Claim::load(&root).unwrap(), RestorePoint::load(&store, 2).unwrap())
    }

    #[test]
    fn a_point_that_lands_where_the_last_has_just_vanished_is_disowned() {
        let (error, claim, stray) = failure_after(BTreeMap::clear);
        assert!(error.ends_with(VANISHED) && ![claim.last, claim.next].contains(&stray.token), "{error}");
    }

    #[test]
    fn a_point_whose_copy_differs_fails_and_costs_no_ownership() {
        let (error, claim, point) = failure_after(|all| {
            _ = all.insert(RestorePoint::name_of_copy(2), RestorePoint::default().to_bytes().into())
        });
        assert!(error.contains("the copy of the new restore point") && claim.next == point.token, "{error}");
    }
}
