//! `az://` as the cold store and as the source of an import, on Microsoft's emulator Azurite.

use std::fs;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::hmac;
use rustix::process::Signal;

use crate::block_import::replicas;
use crate::client::{Client, Http, form};
use crate::cold::{SECRET, walk};
use crate::migration::{floats, url};
use crate::peers::peer;
use crate::process::{Outcome, Process, Server, eventually, promtier};

const ACCOUNT: &str = "account";

/// A shared access signature for all of the account, as the query of a URL.
fn signature() -> String {
    let [rights, services, kinds, expiry, version] = ["rwdlc", "b", "sco", "2999-01-01T00:00:00Z", "2019-12-12"];
    let text = format!("{ACCOUNT}\n{rights}\n{services}\n{kinds}\n\n{expiry}\n\n\n{version}\n");
    let tag = STANDARD.encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), text.as_bytes()));
    form(&[("sp", rights), ("ss", services), ("srt", kinds), ("se", expiry), ("sv", version), ("sig", &tag)])
}

/// Azurite with one account, which has the container `metrics`.
fn azurite(home: &Path) -> (Process, Client) {
    let mut command = peer("azurite");
    command.current_dir(home).env("AZURITE_ACCOUNTS", format!("{ACCOUNT}:{}", STANDARD.encode(SECRET)));
    command.args("--blobHost 127.0.0.1 --blobPort 0 --disableTelemetry --skipApiVersionCheck --silent".split(' '));
    let process = Process::start(&mut command, home.join("azurite.log"));
    let address = eventually("Azurite's port", || {
        process.log().split_once("listens on http://")?.1.split_once('\n')?.0.parse().ok()
    });
    let client = Client { address, http: Http::One };
    let container = format!("/{ACCOUNT}/metrics?restype=container&{}", signature());
    assert_eq!(client.begin("PUT", &container, &[], Vec::new()).unwrap().status(), 201);
    (process, client)
}

#[test]
#[ignore = "needs Azurite, from .ci/install-peers"]
fn azurite_serves_as_the_cold_store() {
    let home = tempfile::tempdir().unwrap();
    let (emulator, client) = azurite(home.path());
    let key = STANDARD.encode(SECRET);
    let variables = [
        ("PROMTIER_COLD_STORE", "az://metrics/some/node".to_owned()),
        ("PROMTIER_COLD_ENDPOINT", format!("{}/{ACCOUNT}", url(client.address))),
        ("AZURE_STORAGE_ACCOUNT_NAME", ACCOUNT.into()),
        ("AZURE_STORAGE_ACCOUNT_KEY", key.clone()),
    ];
    let seen = walk(&variables, 4, &|is_up| emulator.signal(if is_up { Signal::CONT } else { Signal::STOP }));
    assert!(!seen.contains(&key) && !seen.contains("If-None-Match") && !seen.contains("cannot find out yet"), "{seen}");
}

#[test]
#[ignore = "needs Azurite and promtool, from .ci/install-peers"]
fn blocks_are_imported_from_azurite_with_a_shared_access_signature() {
    let target = Server::start(&[]);
    let (_emulator, client) = azurite(target.home());
    let bucket = target.home().join("bucket");
    let merged = [replicas(&bucket)];
    for block in fs::read_dir(&bucket).unwrap().flatten() {
        for name in ["index", "chunks/000001", "meta.json"] {
            let path = format!("/{ACCOUNT}/metrics/{}/{name}?{}", block.file_name().display(), signature());
            let bytes = fs::read(block.path().join(name)).unwrap();
            assert_eq!(client.begin("PUT", &path, &[("x-ms-blob-type", "BlockBlob")], bytes).unwrap().status(), 201);
        }
    }
    let import = |signature: &str| {
        let mut command = promtier();
        command.envs([("AZURE_STORAGE_ACCOUNT_NAME", ACCOUNT), ("AZURE_STORAGE_SAS_TOKEN", signature)]);
        let endpoint = format!("{}/{ACCOUNT}", url(client.address));
        command.current_dir(target.home()).args(["import", "--from", "az://metrics", "--from-endpoint", &endpoint]);
        Outcome::of(command.args(["--to", &url(target.client.address), "--drop-label", "replica"]))
    };
    assert!(!import(&(signature() + "s3cret")).expect(1, "403 Forbidden").stderr.contains("s3cret"));
    import(&signature()).expect(0, "copied 600 samples");
    assert_eq!(floats(target.client), merged);
}
