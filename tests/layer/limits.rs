//! Each documented limit accepts a value at the limit, and refuses one just past it.

use waxseal::{Allow, Key, Scheme, schemes};

use crate::support::*;

#[tokio::test]
async fn signatures_in_one_header() {
    let app = Rig::new(schemes::stripe()).app();
    let with = |count: usize| {
        by_hand::stripe(&[vec!["wrong"; count - 1], vec![SECRET]].concat(), NOW, "{}")
    };
    assert!(send(&app, &with(17)).await.detail().contains("over 16 signatures"));
    assert_eq!(code(&app, &with(16)).await, "ok");
}

#[tokio::test]
async fn entries_in_one_header() {
    let rig = Rig::new(schemes::stripe());
    let signed = rig.post("{}");
    let with = |count: usize| {
        with_header(
            signed.clone(),
            "stripe-signature",
            &(header(&signed, "stripe-signature") + &",x=1".repeat(count - 2)),
        )
    };
    assert!(send(&rig.app(), &with(65)).await.detail().contains("over 64 entries"));
    assert_eq!(code(&rig.app(), &with(64)).await, "ok");
}

#[tokio::test]
async fn bytes_of_a_credential() {
    let rig = Rig::new(schemes::stasis());
    let app = echo(rig.builder().keys(secret(SECRET)));
    for (len, expected) in
        [(0, "malformed-credentials"), (257, "malformed-credentials"), (256, "ok")]
    {
        assert_eq!(
            code(&app, &rig.post_as(&Key::new("k".repeat(len), secret(SECRET)), "")).await,
            expected
        );
    }
}

#[tokio::test]
async fn parameters() {
    let rig = Rig::new(schemes::hashdit());
    let target = |count| format!("/?{}", vec!["a=1"; count].join("&"));
    let signed = rig.sign("GET", &target(1000), "");
    assert!(
        send(&rig.app(), &with_target(signed.clone(), &target(1001)))
            .await
            .detail()
            .contains("1000")
    );
    assert_eq!(code(&rig.app(), &signed).await, "ok");
}

#[tokio::test]
async fn members_and_depth_of_json() {
    let rig = Rig::new(schemes::nowpayments());
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    let wide = |count| {
        format!("{{{}}}", (0..count).map(|n| format!("\"{n}\":1")).collect::<Vec<_>>().join(","))
    };
    for (within, past) in
        [(nested(32), nested(33)), (nested(32), nested(500_000)), (wide(1000), wide(1001))]
    {
        let signed = rig.post(within);
        assert_eq!(code(&rig.app(), &with_body(&signed, past.into())).await, "malformed-request");
        assert_eq!(code(&rig.app(), &signed).await, "ok");
    }
}

#[tokio::test]
async fn items_in_a_batch() {
    let rig = Rig::new(schemes::adyen());
    let app = echo(rig.builder().allow(Allow::UnsignedBody));
    let batch = |count| format!(r#"{{"notificationItems":[{}]}}"#, vec!["{}"; count].join(","));
    assert_eq!(code(&app, &rig.post(batch(16))).await, "ok");
    let reply = send(&app, &request("POST", "/", batch(17))).await;
    assert!(reply.detail().contains("1 to 16"), "{reply:?}");
}

#[test]
fn bytes_of_a_scheme_file() {
    let padded =
        |len: usize| format!("{:#<len$}", schemes::github().toml().unwrap()[..].to_owned());
    Scheme::from_toml(&padded(65_535)).unwrap();
    assert!(
        Scheme::from_toml(&(padded(65_535) + "##")).unwrap_err().to_string().contains("64 KiB")
    );
}
