//! Tenants, rights and TLS on the gRPC port.

use super::*;
use crate::certificates::Authority;
use crate::process::{Process, eventually};

#[test]
#[ignore = "needs PyPI's grpcio, from .ci/install-peers"]
fn a_call_reaches_only_the_tenants_of_its_credential() {
    let auth = "write,read bearer token-for-all-tenants\nwrite,read@a bearer token-for-tenant-a\n";
    let flags = [LISTEN, "--multi-tenant", "--auth-file=auth", "--external-label=region=eu"];
    let server = Server::start_with(&[("auth", auth)], &flags);
    let mut grpc = connect(&server);
    let announced =
        |grpc: &mut Grpc| Vec::from_iter(grpc.unary(INFO, &Fields::default()).all(1).iter().map(Fields::labels));
    let counted = |grpc: &mut Grpc| {
        let answer = grpc.call("Query/Query", &Fields::default().bytes(1, "count(m)").number(2, T / 1000));
        answer[0].one(2).one(2).float(1)
    };
    for method in [WRITE, INFO, SERIES, "Store/LabelNames", "Metadata/MetricMetadata", "Query/QueryRange"] {
        grpc.fails(method, &Fields::default(), "UNAUTHENTICATED", "token");
    }

    // A Querier sends this header, whatever it reads.
    let from_querier = ("thanos-tenant", "default-tenant");
    grpc.metadata = vec![("authorization", "Bearer token-for-all-tenants")];
    grpc.unary(WRITE, &forwarded(&[at_t("m tenant_id=a", 2.0)], "b"));
    grpc.unary(WRITE, &forwarded(&[at_t("m", 1.0)], "a"));
    grpc.fails(WRITE, &forwarded(&[at_t("m", 1.0)], "../a"), "ALREADY_EXISTS", "expected");
    grpc.metadata.push(from_querier);
    assert_eq!(announced(&mut grpc), ["region=eu tenant_id=a", "region=eu tenant_id=b"].map(labels));
    let both = [at_t("m region=eu tenant_id=a", 1.0), at_t("m region=eu tenant_id=b", 2.0)];
    assert_eq!((raw(&mut grpc, &select("m")), counted(&mut grpc)), (both.to_vec(), 2.0));
    assert_eq!(raw(&mut grpc, &select("m").matcher(3, "tenant_id", "b")), both[1..]);
    assert_eq!(raw(&mut grpc, &select("m").matcher(3, "tenant_id", "c")), []);

    grpc.metadata = vec![("authorization", "Bearer token-for-tenant-a")];
    grpc.fails(WRITE, &forwarded(&[at_t("m", 3.0)], "b"), "PERMISSION_DENIED", "the tenant b");
    assert_eq!(announced(&mut grpc), [labels("region=eu tenant_id=a")]);
    assert_eq!((raw(&mut grpc, &select("m")), counted(&mut grpc)), (both[..1].to_vec(), 1.0));
    assert_eq!(raw(&mut grpc, &select("m").matcher(3, "tenant_id", "b")), []);
    let values = Fields::default().bytes(1, "tenant_id").number(5, T);
    assert_eq!(grpc.unary("Store/LabelValues", &values).texts(1), ["a"]);
    grpc.metadata.push(("x-scope-orgid", "b"));
    grpc.fails(SERIES, &select("m"), "PERMISSION_DENIED", "the tenant b");
}

#[test]
#[ignore = "needs PyPI's grpcio, from .ci/install-peers"]
fn the_query_limits_of_one_tenant_do_not_fail_a_read_of_all() {
    let config = [("config", "[tenants.small]\nmax-query-series = 1\n")];
    let server = Server::start_with(&config, &[LISTEN, "--multi-tenant", "--config=config"]);
    let mut grpc = connect(&server);
    for tenant in ["big", "small"] {
        grpc.unary(WRITE, &forwarded(&[at_t("m n=1", 1.0), at_t("m n=2", 2.0)], tenant));
    }
    assert_eq!(raw(&mut grpc, &select("m")).len(), 4);
    grpc.fails(SERIES, &select("m").matcher(3, "tenant_id", "small"), "INVALID_ARGUMENT", "max-query-series");
    grpc.metadata = vec![("x-scope-orgid", "big|small")];
    grpc.fails(SERIES, &select("m"), "INVALID_ARGUMENT", "max-query-series");
}

#[test]
#[ignore = "needs PyPI's grpcio, from .ci/install-peers"]
fn the_grpc_port_asks_for_a_client_certificate_too() {
    let (home, authority) = (tempfile::tempdir().unwrap(), Authority::new("ours"));
    let (own, client) = (authority.issue(), authority.issue());
    for (name, pem) in [("cert", own.cert), ("key", own.key), ("ca", authority.pem())] {
        std::fs::write(home.path().join(name), pem).unwrap();
    }
    let flags = [LISTEN, "--tls-cert-file=cert", "--tls-key-file=key", "--tls-client-ca-file=ca"];
    let process = Process::start(Server::command(home.path()).current_dir(&home).args(flags), home.path().join("log"));
    let log = eventually("a node to be ready", || Some(process.log()).filter(|log| log.contains("ready after")));
    let mut grpc = Grpc::new(grpc_address(&log));
    for tls in [None, Some([Some(authority.pem()), None, None])] {
        grpc.tls = tls;
        grpc.fails(INFO, &Fields::default(), "UNAVAILABLE", "");
    }
    grpc.tls = Some([authority.pem(), client.key, client.cert].map(Some));
    assert_eq!(grpc.unary(INFO, &Fields::default()).texts(2), ["receive"]);
}

#[test]
fn a_malformed_external_label_stops_the_start() {
    let home = tempfile::tempdir().unwrap();
    for (text, words) in [("eu", "lacks its ="), ("a=", "empty"), ("a=1,a=2", "repeated"), ("__name__=m", "reserved")] {
        crate::process::run(home.path(), &["--listen=127.0.0.1:0", "--external-label", text]).expect(2, words);
    }
}
