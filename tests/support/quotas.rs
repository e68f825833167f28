//! Checks that replicas on one store share a quota.

use tokio::task::JoinSet;
use waxseal::store::Store;
use waxseal::{Quota, Rate, schemes};

use super::{Rig, echo, send};

/// Sends 5,000 calls at once to two replicas, and then one to a third that starts afterwards.
pub async fn a_quota_of_1000_admits_1000<S: Store>(connect: impl Fn() -> S) {
    let rig = Rig::new(schemes::hashdit());
    let replica = || {
        let limited = rig.builder().signed_rate(Rate::per_second(1_000_000));
        let patient = limited.store_timeout(std::time::Duration::from_secs(120));
        patient.signed_quota(Quota::per_day(1000)).store(connect())
    };
    let (replicas, mut calls) = ([echo(replica()), echo(replica())], JoinSet::new());
    for number in 0..5000 {
        let (app, call) = (replicas[number % 2].clone(), rig.post("{}"));
        calls.spawn(async move { send(&app, &call).await.code() });
    }
    let codes = calls.join_all().await;
    let count = |wanted| codes.iter().filter(|code| **code == wanted).count();
    assert_eq!([count("ok"), count("quota-exceeded")], [1000, 4000]);

    assert_eq!(replica().build().unwrap().usage("app-1").await.unwrap().unwrap().used(), 1000);
    assert_eq!(send(&echo(replica()), &rig.post("{}")).await.code(), "quota-exceeded");
    rig.pass_seconds(86_400);
    assert_eq!(send(&echo(replica()), &rig.post("{}")).await.code(), "ok");
}
