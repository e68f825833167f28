//! A calendar clock that is set back or forward.

use std::collections::HashSet;

use waxseal::schemes;
use waxseal::store::MemoryStore;

use crate::support::*;

#[tokio::test]
async fn a_jump_forward_and_back_forgets_no_record() {
    let rig = Rig::new(schemes::stasis());
    let (app, signed) = (rig.app(), rig.post(""));
    assert_eq!(code(&app, &signed).await, "ok");
    rig.clock.jump_to_unix_millis(NOW_MS + 86_400_000);
    assert_eq!(code(&app, &rig.post("")).await, "ok");
    rig.clock.jump_to_unix_millis(NOW_MS);
    assert_eq!(code(&app, &signed).await, "replayed");
    assert_eq!(code(&app, &rig.post("new")).await, "ok");
}

#[tokio::test]
async fn a_jump_back_revives_no_request_whose_record_has_expired() {
    let rig = Rig::new(schemes::stasis());
    let (app, signed) = (rig.app(), rig.post(""));
    assert_eq!(code(&app, &signed).await, "ok");
    rig.pass_seconds(3600);
    rig.clock.jump_to_unix_millis(NOW_MS);
    let reply = send(&app, &signed).await;
    assert_eq!((reply.status, reply.code()), (503, "clock-moved-back"));
    // Nothing was ever admitted with these timestamps.
    assert_eq!(code(&app, &rig.post_dated(5, "")).await, "ok");
    assert_eq!(code(&app, &rig.post_dated(-5, "")).await, "ok");
}

#[tokio::test]
async fn a_small_correction_refuses_no_fresh_request() {
    let rig = Rig::new(schemes::stasis());
    let app = rig.app();
    for step in 0..40 {
        assert_eq!(code(&app, &rig.post(step.to_string())).await, "ok");
        rig.pass_seconds(10);
        rig.clock.jump_to_unix_millis(NOW_MS + step * 9000);
    }
}

#[tokio::test]
async fn no_sequence_of_jumps_lets_a_request_through_twice() {
    let mut passed = 0;
    for seed in 0..20 {
        let (rig, mut random) = (Rig::new(schemes::stasis()), fastrand::Rng::with_seed(seed));
        let (app, mut sent, mut accepted) =
            (rig.app(), vec![(NOW_MS, rig.post(""))], HashSet::new());
        let mut now = NOW_MS;
        for step in 0..200 {
            let index = random.usize(..sent.len());
            match random.u8(..5) {
                0 => sent.push((now, rig.post_dated(random.i64(-60..=60), step.to_string()))),
                1 => {
                    let seconds = random.u64(..200);
                    rig.pass_seconds(seconds);
                    now += seconds * 1000;
                }
                2 => now = now + random.u64(..800_000) - 400_000,
                3 => now = sent[index].0,
                _ => {}
            }
            rig.clock.jump_to_unix_millis(now);
            for index in [index, sent.len() - 1] {
                if code(&app, &sent[index].1).await == "ok" {
                    assert!(accepted.insert(index), "seed {seed}, step {step}");
                }
            }
        }
        passed += accepted.len();
    }
    assert!(passed > 200, "only {passed} requests passed at all");
}

#[tokio::test]
async fn a_corrected_clock_refuses_only_what_could_be_a_replay() {
    let api = Rig::new(schemes::stasis());
    let webhook = Rig { scheme: schemes::stripe(), ..api.clone() };
    let store = MemoryStore::with_capacity_and_clock(1000, api.clock.clone());
    let [api_app, webhook_app] =
        [&api, &webhook].map(|rig| echo(rig.builder().store(store.clone()).endpoint("shop")));
    api.clock.jump_to_unix_millis(NOW_MS + 3_600_000);
    assert_eq!(code(&api_app, &api.post("first")).await, "ok");
    api.pass_seconds(1800);
    assert_eq!(code(&api_app, &api.post("second")).await, "ok");
    api.clock.jump_to_unix_millis(NOW_MS + 1_800_000);

    let mut refused = Vec::new();
    for minute in 31..100 {
        api.pass_seconds(60);
        assert_eq!(code(&webhook_app, &webhook.post(minute.to_string())).await, "ok");
        if code(&api_app, &api.post("new")).await != "ok" {
            refused.push(minute);
        }
    }
    assert_eq!(refused, [60, 90]);
}

#[tokio::test]
async fn a_layer_that_is_built_again_over_the_same_store_remembers_jumps() {
    let rig = Rig::new(schemes::stasis());
    let store = MemoryStore::with_capacity_and_clock(1000, rig.clock.clone());
    let (build, signed) = (|| echo(rig.builder().store(store.clone())), rig.post(""));
    assert_eq!(code(&build(), &signed).await, "ok");
    rig.pass_seconds(3600);
    let rebuilt = build();
    rig.clock.jump_to_unix_millis(NOW_MS);
    assert_eq!(code(&rebuilt, &signed).await, "clock-moved-back");
}
