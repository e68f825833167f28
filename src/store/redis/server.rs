//! One interface to a single server and to a cluster.

use std::fmt;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{AsyncConnectionConfig, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue};
use redis::{IntoConnectionInfo, RedisError, RedisResult, TlsCertificates, Value};
use rustls::crypto::{CryptoProvider, ring};
use tokio::time::timeout;
use zeroize::Zeroizing;

use crate::{ConfigError, ConfigErrorKind};

/// The time allowed for connecting to one node. A cluster gets four times as long in all, so that
/// one silent node does not keep the client from reaching the others.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// A single server or a cluster. It displays as its addresses, without any password.
pub(super) struct Server {
    client: Client,
    addresses: String,
    password: Option<Zeroizing<String>>,
    tls: bool,
}

enum Client {
    Single(Box<redis::Client>),
    Cluster(Box<ClusterClient>),
}

pub(super) enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

/// The error never quotes the URL, which may hold a password.
fn parse(url: &str) -> Result<ConnectionInfo, ConfigError> {
    let info = url.into_connection_info().map_err(|_| {
        ConfigError::invalid(
            "url",
            "a Redis URL is redis[s]://[[user]:password@]host[:port][/database]",
        )
    })?;
    if let ConnectionAddr::TcpTls { insecure: true, .. } = info.addr() {
        return Err(ConfigError::invalid(
            "url",
            "Redis's certificate is always checked: remove #insecure",
        ));
    }
    Ok(info.set_tcp_settings(tcp()))
}

fn tcp() -> redis::io::tcp::TcpSettings {
    redis::io::tcp::TcpSettings::default().set_nodelay(true)
}

impl Server {
    pub(super) fn new(
        urls: &[Zeroizing<String>],
        cluster: bool,
        certificates: TlsCertificates,
    ) -> Result<Self, ConfigError> {
        let nodes = urls.iter().map(|url| parse(url)).collect::<Result<Vec<_>, _>>()?;
        let first =
            nodes.first().ok_or_else(|| ConfigError::missing("url", "no Redis URL was given"))?;
        let tls = nodes.iter().all(|node| matches!(node.addr(), ConnectionAddr::TcpTls { .. }));
        let certificates =
            Some(certificates).filter(|it| it.root_cert.is_some() || it.client_tls.is_some());
        if certificates.is_some() && !tls {
            return Err(ConfigError::conflict(
                "url",
                "certificates need a Redis URL that starts rediss://",
            ));
        }
        let addresses: Vec<_> = nodes.iter().map(|node| node.addr().to_string()).collect();
        let password = first.redis_settings().password().map(|it| Zeroizing::new(it.to_owned()));

        let client = if cluster {
            // The client's own retries would hide that a script may have run twice.
            let mut builder = ClusterClient::builder(nodes)
                .retries(0)
                .connection_timeout(CONNECT_TIMEOUT)
                .tcp_settings(tcp());
            if let Some(certificates) = certificates {
                builder = builder.certs(certificates);
            }
            builder.build().map(Box::new).map(Client::Cluster)
        } else if let Some(certificates) = certificates {
            redis::Client::build_with_tls(first.clone(), certificates)
                .map(Box::new)
                .map(Client::Single)
        } else {
            redis::Client::open(first.clone()).map(Box::new).map(Client::Single)
        };
        let client = client.map_err(|error| {
            ConfigError::new(ConfigErrorKind::Invalid, None, error.to_string()).within("Redis")
        })?;
        Ok(Self { client, addresses: addresses.join(", "), password, tls })
    }

    pub(super) fn is_cluster(&self) -> bool {
        matches!(self.client, Client::Cluster(_))
    }

    /// Formats an error with the password redacted. A server's error can quote the command that it
    /// refused, including the password.
    pub(super) fn describe(&self, error: &RedisError) -> String {
        let mut cause = error.to_string();
        if let Some(password) = self.password.as_ref().filter(|password| !password.is_empty()) {
            cause = cause.replace(password.as_str(), "[password]");
        }
        format!("Redis at {self}: {cause}")
    }

    pub(super) async fn connect(&self) -> Result<Connection, String> {
        // rustls panics if two providers are compiled in and the program has chosen neither.
        if self.tls && CryptoProvider::get_default().is_none() {
            // This provider is deprecated because it has no post-quantum key exchange. A program
            // that wants that can install another provider first.
            #[allow(deprecated)]
            let _ = ring::default_provider().install_default();
        }
        let opening = async {
            match &self.client {
                Client::Single(client) => {
                    let config = AsyncConnectionConfig::new()
                        .set_connection_timeout(Some(CONNECT_TIMEOUT))
                        .set_response_timeout(None);
                    let opening = client.get_multiplexed_async_connection_with_config(&config);
                    opening.await.map(Connection::Single)
                }
                Client::Cluster(client) => {
                    client.get_async_connection().await.map(Connection::Cluster)
                }
            }
        };
        let connection = timeout(CONNECT_TIMEOUT * 4, opening)
            .await
            .map_err(|_| format!("Redis at {self} did not finish connecting"))?
            .map_err(|error| self.describe(&error))?;
        self.check_eviction(&connection).await;
        Ok(connection)
    }

    /// Warns if Redis may evict keys. It asks with `INFO`, because hosted servers often forbid
    /// `CONFIG`.
    async fn check_eviction(&self, connection: &Connection) {
        let reports = match timeout(
            CONNECT_TIMEOUT,
            connection.query(redis::cmd("INFO").arg("memory")),
        )
        .await
        {
            Ok(Ok(Value::Map(nodes))) => nodes.into_iter().map(|(_, report)| report).collect(),
            Ok(Ok(report)) => vec![report],
            _ => vec![Value::Nil],
        };
        for report in reports {
            let report = String::from_redis_value(report).unwrap_or_default();
            match report.lines().find_map(|line| line.strip_prefix("maxmemory_policy:")) {
                Some("noeviction") => {}
                Some(policy) => {
                    return tracing::warn!(
                        redis = %self,
                        policy,
                        "Redis may evict keys, which resets quotas and gets deliveries flagged: \
                         set maxmemory-policy to noeviction"
                    );
                }
                None => {
                    return tracing::warn!(
                        redis = %self,
                        "could not read Redis's maxmemory-policy: make sure that it is noeviction"
                    );
                }
            }
        }
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.addresses)
    }
}

impl Connection {
    pub(super) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single(connection) => command.query_async(&mut connection.clone()).await,
            Self::Cluster(connection) => command.query_async(&mut connection.clone()).await,
        }
    }
}
