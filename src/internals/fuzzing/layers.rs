//! Fuzzes the reader of a checkpoint's layers in the cold store. An input is the length of the first layer, as a varint,
//! and two layers.

use std::path::Path;
use std::sync::Arc;

use crate::io::framing::format::FileKind;
use crate::io::framing::records;
use crate::io::objects::{Blob, ColdStore, Credentials, Layers, ObjectClients, Uploader};
use crate::io::{CancelToken, File, Folder, OsDisk};
use crate::model::varint::{self, Reader};

fn connect(scratch: &Path) -> Arc<ColdStore> {
    let url = format!("file://{}", scratch.display());
    ColdStore::open(&ObjectClients::default(), &url, None, Credentials::Variables, &Default::default()).unwrap()
}

fn new_file(scratch: &Path, name: &str) -> File {
    Folder::new(Arc::new(OsDisk), scratch).and_then(|folder| folder.create(name)).unwrap()
}

/// Two versions of a file, of which the second has longer records, and one more.
pub fn seeds(scratch: &Path) -> Vec<Vec<u8>> {
    let store = connect(scratch);
    let mut layers = Layers::default();
    for version in [2, 3] {
        let mut bytes = FileKind { magic: *b"EXAMPLE\0", version: 1 }.header();
        (0..version).for_each(|nth| records::put(&mut bytes, 0, &Vec::from_iter(nth..40 * version)));
        let file = new_file(scratch, &version.to_string());
        file.write_at(0, &bytes).unwrap();
        layers = layers.with_file(&file, &mut Uploader::new(store.clone()), CancelToken::NEVER).unwrap().unwrap();
    }
    let bytes = store.read(&Vec::from_iter(layers.blobs().iter().map(|blob| (blob, 0..blob.size())))).unwrap();
    let mut seed = Vec::new();
    varint::put_bytes(&mut seed, &bytes[0]);
    seed.extend_from_slice(&bytes[1]);
    vec![seed]
}

/// Restores the file, and puts it on top of the layers again. If that works, it must be restored as it was.
pub fn run(input: &[u8], scratch: &Path) {
    let mut input = Reader(input);
    let Ok(first) = input.bytes() else { return };
    let store = connect(scratch);
    let mut uploader = Uploader::new(store.clone());
    let blobs: [Blob; 2] = [first, input.0].map(|layer| uploader.upload_bytes(layer, CancelToken::NEVER).unwrap());
    let mut list = vec![2];
    blobs.iter().for_each(|blob| blob.put(&mut list));
    let layers = Layers::read(&mut Reader(&list)).unwrap();
    let [file, again] = ["file", "again"].map(|name| new_file(scratch, name));
    layers.copy(&store, &file, CancelToken::NEVER).unwrap();
    if let Ok(Some(layers)) = layers.with_file(&file, &mut uploader, CancelToken::NEVER) {
        assert!(layers.copy(&store, &again, CancelToken::NEVER).unwrap().is_none());
        assert!(file.read_up_to(0, usize::MAX).unwrap() == again.read_up_to(0, usize::MAX).unwrap());
    }
}
