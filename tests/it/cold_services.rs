//! The ways to reach a cold store that `docs/cold-store.md` describes: with a private CA, and through a proxy.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::certificates::Authority;
use crate::process::{Process, Server};

/// The warning that a start logs once it has reached the mock bucket, which overwrites every object.
const REACHED: &str = "ignores If-None-Match";

/// Reads a request's head and body.
fn skip_request(stream: &mut impl Read) -> io::Result<()> {
    let mut request = BufReader::new(stream);
    let head = request.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let size = head.filter_map(|line| line.strip_prefix("content-length: ")?.parse::<usize>().ok()).sum();
    request.read_exact(&mut vec![0; size])
}

/// Starts an empty mock bucket behind TLS that is also a proxy to itself. Returns its address, and the count of proxy
/// tunnels.
fn bucket_and_proxy(authority: &Authority) -> (SocketAddr, Arc<AtomicUsize>) {
    let identity = authority.issue();
    let chain = vec![CertificateDer::from_pem_slice(identity.cert.as_bytes()).unwrap()];
    let key = PrivateKeyDer::from_pem_slice(identity.key.as_bytes()).unwrap();
    #[expect(deprecated, reason = "ring is the only provider here")]
    let config = Arc::new(ServerConfig::builder().with_no_client_auth().with_single_cert(chain, key).unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let tunnels = Arc::new(AtomicUsize::new(0));
    let count = tunnels.clone();
    let serve = move |mut stream: TcpStream| -> io::Result<()> {
        let mut first_byte = [0];
        stream.peek(&mut first_byte)?;
        if first_byte == *b"C" {
            skip_request(&mut stream)?;
            count.fetch_add(1, SeqCst);
            stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
        }
        let mut tls = StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), stream);
        skip_request(&mut tls)?;
        let body = "<ListBucketResult></ListBucketResult>";
        let size = body.len();
        write!(tls, "HTTP/1.1 200 OK\r\netag: \"1\"\r\ncontent-length: {size}\r\nconnection: close\r\n\r\n{body}")?;
        tls.flush()
    };
    std::thread::spawn(move || listener.incoming().for_each(|stream| _ = stream.and_then(&serve)));
    (address, tunnels)
}

#[test]
fn a_bucket_is_reached_with_its_private_authority_and_through_a_proxy() {
    let authority = Authority::new("private");
    let own = authority.pem();
    let other = Authority::new("other").pem();
    for (trusted, variable, proxy_variables, words, is_tunnelled) in [
        (&other, "SSL_CERT_FILE", 0, "invalid peer certificate", false),
        (&own, "SSL_CERT_FILE", 0, REACHED, false),
        (&own, "SSL_CERT_DIR", 0, REACHED, false),
        (&own, "SSL_CERT_FILE", 1, REACHED, true),
        (&own, "SSL_CERT_FILE", 2, REACHED, false),
    ] {
        let (address, tunnels) = bucket_and_proxy(&authority);
        let home = tempfile::tempdir().unwrap();
        let folder = home.path().join("authorities");
        fs::create_dir(&folder).unwrap();
        fs::write(folder.join("ca.pem"), trusted).unwrap();
        let proxy = [("HTTPS_PROXY", format!("http://{address}")), ("NO_PROXY", "127.0.0.1".into())];
        let mut command = Server::command(home.path());
        command.args(["--cold-store", "s3://bucket", "--cold-endpoint", &format!("https://{address}")]);
        command.envs([("AWS_ACCESS_KEY_ID", "key"), ("AWS_SECRET_ACCESS_KEY", "secret")]);
        command.env(variable, if variable == "SSL_CERT_DIR" { folder } else { folder.join("ca.pem") });
        command.envs(proxy.into_iter().take(proxy_variables));
        let mut process = Process::start(&mut command, home.path().join("log"));
        process.ready("listening on ");
        assert!(process.log().contains(words), "expected {words:?}");
        assert_eq!(tunnels.load(SeqCst) > 0, is_tunnelled);
    }
}
