//! TLS, passwords, tokens and rights, with the tests' own client and with real Prometheus.

use std::fs;
use std::io::Read;
use std::process::Command;
use std::sync::Arc;

use rustix::process::Signal;
use rustls::ClientConfig;
use tempfile::TempDir;

use crate::certificates::Authority;
use crate::client::{Client, Failure, Http, Reply};
use crate::peers::peer;
use crate::process::{Process, Server, eventually};
use crate::wire::{self, Form, T, named, series};

const AUTH_FILE: &str = "write bearer writers-s3cret\nread basic ann:s3cret\nadmin bearer admins-s3cret\n\
                         metrics bearer scrapers-s3cret\nwrite basic bob:s3cret\nread bearer readers-s3cret\n";
const WRITER: &str = "Bearer writers-s3cret";
/// Basic auth for `ann:s3cret`.
const READER: &str = "Basic YW5uOnMzY3JldA==";
const ADMIN: &str = "Bearer admins-s3cret";
const SCRAPER: &str = "Bearer scrapers-s3cret";

const AUTH: &[&str] = &["--auth-file", "auth"];
const TLS: &[&str] = &["--tls-cert-file", "server.pem", "--tls-key-file", "server.key"];
const CLIENT_CA: &[&str] = &["--tls-client-ca-file", "ca.pem"];

/// A folder with the files that `AUTH`, `TLS` and `CLIENT_CA` name.
struct Site {
    home: TempDir,
    authority: Authority,
}

impl Site {
    fn new() -> Self {
        let site = Self { home: tempfile::tempdir().unwrap(), authority: Authority::new("ours") };
        site.put("auth", AUTH_FILE);
        site.put("ca.pem", site.authority.pem());
        site.put_identity("server", &site.authority);
        site.put_identity("client", &site.authority);
        site
    }

    fn put(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.home.path().join(name), bytes).unwrap();
    }

    fn put_identity(&self, name: &str, authority: &Authority) {
        let identity = authority.issue();
        self.put(&format!("{name}.pem"), identity.cert);
        self.put(&format!("{name}.key"), identity.key);
    }

    fn run(&self, mut command: Command, name: &str) -> Process {
        Process::start(command.current_dir(self.home.path()), self.home.path().join(name).with_extension("log"))
    }

    fn promtier(&self, flags: &[&[&str]]) -> Process {
        let mut command = Server::command(self.home.path());
        command.args(["--enable-admin-api", "--log-level", "debug"]).args(flags.concat());
        self.run(command, "promtier")
    }

    fn serve(&self, flags: &[&[&str]]) -> (Process, Client) {
        let process = self.promtier(flags);
        eventually("the server to be ready", || process.log().find("ready after"));
        let address = process.log().split_once("listening on ").unwrap().1.lines().next().unwrap().parse().unwrap();
        (process, Client { address, http: Http::One })
    }
}

/// Sends a valid request to the route.
fn call(
    client: Client,
    tls: Option<&Arc<ClientConfig>>,
    path: &str,
    headers: &[(&str, &str)],
) -> Result<Reply, Failure> {
    let (method, body) = match path.replace("//", "/").as_str() {
        "/api/v1/write" => ("POST", wire::write_request(&[series("m", [(T, 1.0)])])),
        "/api/v1/read" => ("POST", wire::read_request(&[named("m|up")], Form::Samples)),
        "/api/v1/admin/flush" => ("POST", Vec::new()),
        _ => ("GET", Vec::new()),
    };
    client.begin_over(tls, method, path, headers, body).and_then(Reply::collect)
}

fn status(client: Client, path: &str, authorization: &str) -> u16 {
    let header = [("authorization", authorization)];
    call(client, None, path, &header[..usize::from(!authorization.is_empty())]).unwrap().status
}

#[test]
fn each_route_needs_its_right_and_no_secret_is_shown() {
    let site = Site::new();
    let (process, client) = site.serve(&[AUTH]);
    for (path, statuses) in [
        ("/api/v1/write", [401, 401, 204, 403, 403, 403]),
        ("/api/v1/read", [401, 401, 403, 200, 403, 403]),
        ("/api/v1/query?query=1", [401, 401, 403, 200, 403, 403]),
        ("/api/v1/admin/flush", [401, 401, 403, 403, 204, 403]),
        ("/metrics", [401, 401, 403, 200, 403, 200]),
        ("/-/healthy", [200; 6]),
        ("/-/ready", [200; 6]),
    ] {
        let senders = ["", "Bearer wrong-s3cret", WRITER, READER, ADMIN, SCRAPER];
        assert_eq!(senders.map(|authorization| status(client, path, authorization)), statuses, "{path}");
        let doubled = path.replace('/', "//");
        assert_eq!(senders.map(|authorization| status(client, &doubled, authorization)), statuses, "{doubled}");
    }
    client.get("/api/v1/write").expect(401, "");
    assert!(client.get("/").headers["www-authenticate"].to_str().unwrap().starts_with("Basic realm="));
    let page = |path| call(client, None, path, &[("authorization", READER)]).unwrap().text();
    assert!(page("/metrics").contains("promtier_http_denied_total{reason=\"wrong\"} 10\n"));
    let shown =
        [process.log(), page("/metrics"), page("/"), page("/api/v1/status/flags"), page("/api/v1/status/config")];
    assert!(
        shown[0].contains("401") && shown.iter().all(|text| !text.contains("s3cret") && !text.contains(&READER[6..]))
    );
}

#[test]
fn requests_from_a_browser_cannot_use_write_or_admin_routes() {
    let server = Server::start(&["--enable-admin-api", "--cors-origins", "*"]);
    let own_origin = format!("http://{}", server.client.address);
    for header in
        [("origin", "https://page.example"), ("origin", "null"), ("origin", &own_origin), ("sec-fetch-site", "none")]
    {
        for path in ["/api/v1/write", "/api/v1/admin/flush"] {
            call(server.client, None, path, &[header]).unwrap().expect(403, "web pages");
        }
        call(server.client, None, "/api/v1/query?query=1", &[header]).unwrap().expect(200, "");
    }
    server.client.get("/api/v1/admin/flush").expect(405, "");
    assert_eq!(server.client.read(named("m"), Form::Samples), []);
}

#[test]
fn changed_credentials_apply_and_broken_ones_do_not() {
    let site = Site::new();
    let (process, client) = site.serve(&[AUTH]);
    let utf16 = "\u{feff}write bearer new\r\nread anyone\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    site.put("auth", Vec::from_iter(utf16));
    eventually("the old token to be revoked", || (status(client, "/api/v1/write", WRITER) == 401).then_some(()));
    site.put("auth", "write s3cret");
    eventually("the fault to be logged", || process.log().find("--auth-file auth: line 1"));
    assert_eq!(["Bearer new", ""].map(|sent| status(client, "/api/v1/write", sent)), [204, 401]);
    assert_eq!(client.metric("promtier_access_files_stale"), Some(1.0));
    assert!(!process.log().contains("s3cret"));
}

#[test]
fn sighup_rereads_the_files_and_keeps_the_old_contents_of_a_bad_one() {
    let site = Site::new();
    let (process, client) = site.serve(&[AUTH, TLS]);
    // Without the signal, files that have been tried already are not applied again.
    let reread = |outcome: &str| {
        eventually("the change to be noticed", || process.log().find(outcome));
        let before = process.log().matches(outcome).count();
        process.signal(Signal::HUP);
        eventually("the files to be reread", || (process.log().matches(outcome).count() > before).then_some(()));
    };
    let renewer = Authority::new("next");
    site.put("auth", "write bearer new");
    site.put_identity("server", &renewer);
    reread("are in force");
    site.put("auth", "write");
    site.put("server.key", "");
    reread("--auth-file auth: line 1");
    reread("--tls-key-file server.key");
    let write = |token| call(client, Some(&renewer.client(None)), "/api/v1/write", &[("authorization", token)]);
    assert_eq!(["Bearer new", WRITER].map(|token| write(token).unwrap().status), [204, 401]);
}

#[test]
fn tls_carries_both_versions_of_http_and_takes_up_a_renewed_certificate() {
    let site = Site::new();
    let (_process, client) = site.serve(&[TLS, &["--client-timeout", "5s"]]);
    let mut silent = client.raw([0x16, 3]);
    let renewer = Authority::new("next");
    let old = site.authority.client(None);
    let new = renewer.client(None);
    for http in [Http::One, Http::Two] {
        call(Client { http, ..client }, Some(&old), "/api/v1/write", &[]).unwrap().expect(204, "");
    }
    client.write(&wire::noise(10, 1000)).expect(503, "use https://");
    assert!(call(client, Some(&new), "/", &[]).is_err());
    site.put_identity("server", &renewer);
    eventually("the new certificate", || call(client, Some(&new), "/", &[]).ok());
    assert_eq!(silent.read(&mut [0]).unwrap(), 0, "a handshake may not take for ever");
}

#[test]
fn a_client_needs_a_certificate_from_the_named_authority() {
    let site = Site::new();
    let (_process, client) = site.serve(&[TLS, CLIENT_CA]);
    let connects = |identity| call(client, Some(&site.authority.client(identity)), "/-/ready", &[]).is_ok();
    let (ours, theirs) = (site.authority.issue(), Authority::new("ours").issue());
    assert_eq!([Some(&ours), Some(&theirs), None].map(connects), [true, false, false]);
}

#[test]
fn bad_auth_or_tls_files_stop_the_start_and_are_named() {
    let site = Site::new();
    site.put("locked.key", "-----BEGIN ENCRYPTED PRIVATE KEY-----\nAAAA\n-----END ENCRYPTED PRIVATE KEY-----\n");
    for (flags, words) in [
        ("--auth-file missing", "--auth-file missing: cannot read it"),
        ("--auth-file server.key", "--auth-file server.key: line 1: expected rights"),
        ("--tls-cert-file server.pem", "needs both"),
        ("--tls-client-ca-file ca.pem", "needs both"),
        ("--tls-cert-file server.key --tls-key-file server.pem", "server.key: expected whole certificates"),
        ("--tls-cert-file server.pem --tls-key-file ca.pem", "ca.pem: expected a key"),
        ("--tls-cert-file server.pem --tls-key-file client.key", "client.key: it is not the key of"),
        ("--tls-cert-file server.pem --tls-key-file locked.key", "has a passphrase"),
    ] {
        let mut process = site.promtier(&[&Vec::from_iter(flags.split(' '))]);
        assert!(process.wait().code() == Some(2) && process.log().contains(words), "{flags}");
    }
    assert!(!site.home.path().join("data").exists());
}

/// One Prometheus scrapes itself and writes to promtier, and another reads the samples back. The two logins are lines
/// of their YAML configs.
fn prometheus_connects(program: &str, flags: &[&[&str]], writer_login: &str, reader_login: &str) {
    let site = Site::new();
    let (_promtier, client) = site.serve(flags);
    let scheme = if flags.contains(&TLS) { "https" } else { "http" };
    let identity = if flags.contains(&CLIENT_CA) { ", cert_file: client.pem, key_file: client.key" } else { "" };
    let address = client.address;
    let tls = format!("tls_config: {{ca_file: ca.pem{identity}}}");
    let writer = format!(
        "scrape_configs:\n- job_name: promtier\n  scrape_interval: 200ms\n  scheme: {scheme}\n  {tls}\n  {reader_login}\n  \
         static_configs: [targets: ['{address}']]\n\
         remote_write:\n- url: {scheme}://{address}/api/v1/write\n  {tls}\n  {writer_login}\n  \
         queue_config: {{batch_send_deadline: 200ms}}\n"
    );
    let reader = format!(
        "remote_read:\n- url: {scheme}://{address}/api/v1/read\n  {tls}\n  {reader_login}\n  read_recent: true\n"
    );
    let [_writing, mut reading] = [("writer", writer), ("reader", reader)].map(|(name, config)| {
        site.put(&format!("{name}.yml"), config);
        let mut command = peer(program);
        command.args([format!("--config.file={name}.yml"), format!("--storage.tsdb.path={name}")]);
        command.arg("--web.listen-address=127.0.0.1:0");
        site.run(command, name)
    });
    let reader = reading.ready("Listening on");
    eventually("a good scrape to come back", || reader.get("/api/v1/query?query=up==1").text().find("\"promtier\""));
}

const BASIC: [&str; 2] =
    ["basic_auth: {username: bob, password: s3cret}", "basic_auth: {username: ann, password: s3cret}"];
const BEARER: [&str; 2] =
    ["authorization: {credentials: writers-s3cret}", "authorization: {credentials: readers-s3cret}"];

#[test]
#[ignore = "needs .ci/install-peers"]
fn prometheus_connects_with_tls_and_basic_auth() {
    prometheus_connects("prometheus", &[TLS, AUTH], BASIC[0], BASIC[1]);
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn prometheus_connects_with_bearer_tokens() {
    prometheus_connects("prometheus", &[AUTH], BEARER[0], BEARER[1]);
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn prometheus_connects_with_a_client_certificate() {
    prometheus_connects("prometheus", &[TLS, CLIENT_CA], "", "");
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn prometheus_2_connects_with_tls_credentials_and_a_client_certificate() {
    prometheus_connects("prometheus2", &[TLS, CLIENT_CA, AUTH], BEARER[0], BASIC[1]);
}
