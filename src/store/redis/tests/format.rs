//! Pins what version 1 stores. Replicas of two releases share a server during a deployment, so
//! what the older one reads here must not change.

use std::collections::BTreeMap;

use super::*;

const KEY_PREFIX: &str = "shop:v1:{0000000000000000000000000000000a}";

fn lease(number: u64, body: Option<u64>) -> Claim {
    let kind = ClaimKind::Lease {
        token: u64::MAX,
        term: HOUR,
        body: body.map(Id::numbered),
        variant: None,
    };
    Claim { kind, keep: HOUR * 2, ..once(number) }
}

fn of_variant(number: u64) -> Claim {
    let variant = Some(crate::store::Variant { tag: 5.try_into().unwrap(), is_strict: false });
    Claim {
        kind: ClaimKind::Lease { token: u64::MAX, term: HOUR, body: None, variant },
        ..lease(number, None)
    }
}

/// Returns every key with its value and time to live. Leading zeros are cut from names, and times
/// are given in hours from now.
fn dump(server: &RedisServer) -> BTreeMap<String, String> {
    let now: f64 = server.cli("TIME").lines().next().unwrap().parse().unwrap();
    let hours = |seconds: f64| (seconds / 3600.0).round();
    let word = |word: &str| match (word.len(), word.parse::<f64>()) {
        (32, _) => format!("#{}", word.trim_start_matches('0')),
        (10, Ok(time)) => format!("s+{}h", hours(time - now)),
        (13, Ok(time)) if time > 1.5e12 => format!("ms+{}h", hours(time / 1e3 - now)),
        (16, Ok(time)) => format!("us+{}h", hours(time / 1e6 - now)),
        _ => word.to_owned(),
    };
    let entry = |key: &str| {
        let value = server.cli(&match &*server.cli(&format!("TYPE {key}")) {
            "hash" => format!("HGETALL {key}"),
            "zset" => format!("ZRANGE {key} 0 -1 WITHSCORES"),
            _ => format!("GET {key}"),
        });
        let life = match server.cli(&format!("TTL {key}")).parse::<f64>().unwrap() {
            life if !(0.0..1e9).contains(&life) => "for good".to_owned(),
            life => format!("for {}h", hours(life)),
        };
        let name: Vec<_> = key.strip_prefix(KEY_PREFIX).unwrap().split(':').map(word).collect();
        let value: Vec<_> = value.split_whitespace().map(word).collect();
        (name.join(":"), format!("{} {life}", value.join(" ")))
    };
    server.cli(&format!("KEYS {KEY_PREFIX}*")).lines().map(entry).collect()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn version_1_writes_these_keys_and_values() {
    let server = RedisServer::start("");
    let store = with_long_deadline(RedisStore::builder(server.url()).prefix("shop"));
    let owned = |owner, claim| Claim { owner: Id::numbered(owner), ..claim };
    let steps = [
        (owned(0xb1, once(1)), None),
        (owned(0xb2, Claim { kind: ClaimKind::Increasing(42), ..once(2) }), None),
        (lease(3, None), None),
        (lease(4, None), Some(Settlement::Commit)),
        (lease(5, None), Some(Settlement::Release)),
        (lease(6, Some(0xd)), Some(Settlement::Commit)),
        (lease(7, Some(0xd)), Some(Settlement::Release)),
        (of_variant(0xa1), Some(Settlement::Commit)),
        (of_variant(0xa2), None),
    ];
    for (claim, settlement) in steps {
        assert_eq!(store.claim(&claim, None).await.unwrap(), GRANTED);
        if let Some(settlement) = settlement {
            assert!(store.settle(&claim, settlement).await.unwrap());
        }
    }
    let pair = [budget(8, Rate::per_hour(1), false), budget(9, Rate::per_day(1), true)];
    store.charge(&pair).await.unwrap();

    let mut found = dump(&server);
    // The leases may expire under one field of the share or under two, so only its totals are
    // checked.
    assert!(found.remove(":s:#b").unwrap().contains(" held 6 first s+2h last s+2h "));
    let state = found.remove(":m").unwrap();
    assert!(
        state.starts_with("last us+0h offset 0 server ") && state.ends_with(" for good"),
        "{state}"
    );
    let wanted = [
        (":l", "#1 ms+1h #3 ms+2h #4 ms+2h #6 ms+2h #7 ms+2h #a1 ms+2h #a2 ms+2h for 2h"),
        (":r:#a1", "1 5 for 2h"),
        (":r:#a2", "18446744073709551615 us+1h - 0000000000000000000000000000000b/5/0 s+2h for 2h"),
        (":a", "#9 us+24h for 24h"),
        (":b:#8", "us+1h for 1h"),
        (":n:#2", "00000000000000000042 for good"),
        (":r:#1", "1 for 1h"),
        (":r:#3", "18446744073709551615 us+1h - #b s+2h for 2h"),
        (":r:#4", "1 for 2h"),
        (":r:#6", "done 0 #d #b s+2h for 2h"),
        (":r:#7", "free 0 #d #b s+2h for 2h"),
        (":s:#b1", "s+1h 1 held 1 first s+1h last s+1h for 1h"),
        (":s:#b2", "1099511627776 1 held 1 first 1099511627776 last 1099511627776 for good"),
    ];
    assert_eq!(found, wanted.map(|(key, value)| (key.into(), value.into())).into());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_share_frees_what_has_ended_and_keeps_the_rest() {
    let server = RedisServer::start("");
    let store =
        with_long_deadline(RedisStore::builder(server.url()).prefix("shop").records_per_key(3));
    let share = format!("{KEY_PREFIX}:s:{}", once(0).owner);
    server.cli(&format!("HSET {share} 1000 2 9000000000 1 held 3 first 1000 last 9000000000"));
    for (number, wanted) in [(1, GRANTED), (2, GRANTED), (3, Decision::Full)] {
        assert_eq!(store.claim(&once(number), None).await.unwrap(), wanted);
    }
    assert_eq!(server.cli(&format!("HEXISTS {share} 1000")), "0");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_longest_and_shortest_times_are_stored() {
    let server = RedisServer::start("");
    let store = connect(&server);
    for (number, time) in [(1, Duration::ZERO), (3, Duration::MAX)] {
        let kind = ClaimKind::Lease { token: 1, term: time, body: None, variant: None };
        let plain = Claim { keep: time, ..once(number) };
        for claim in [Claim { kind, id: Id::numbered(number + 1), ..plain.clone() }, plain] {
            assert_eq!(store.claim(&claim, None).await.unwrap(), GRANTED);
        }
    }
    assert_eq!(store.claim(&once(3), None).await.unwrap(), Decision::Seen);
    let charged = store.charge(&[budget(1, Rate::per_second(u32::MAX), false)]).await.unwrap();
    assert_eq!(charged, Decision::Granted(Grant { remaining: Some(u32::MAX - 1), ..Grant::FREE }));
}
