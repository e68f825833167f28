//! A name for a database, which can be pointed at another server as in a failover.

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

pub struct Switch {
    pub url: String,
    target: watch::Sender<u16>,
}

impl Switch {
    pub async fn to(port: u16) -> Self {
        let (listener, (target, watched)) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), watch::channel(port));
        let url = format!("postgres://app@{}/postgres", listener.local_addr().unwrap());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(carry(client, watched.clone()));
            }
        });
        Self { url, target }
    }

    /// Connections that are open break, unless `keeps_open`.
    pub fn point_at(&self, port: u16, keeps_open: bool) {
        self.target.send_if_modified(|target| {
            *target = port;
            !keeps_open
        });
    }
}

async fn carry(mut client: TcpStream, mut target: watch::Receiver<u16>) -> std::io::Result<()> {
    let port = *target.borrow_and_update();
    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    tokio::select! {
        copied = tokio::io::copy_bidirectional(&mut client, &mut server) => copied.map(drop),
        _ = target.changed() => Ok(()),
    }
}
