//! Settings that build, but would turn honest requests away.

use std::time::{Duration, UNIX_EPOCH};

use waxseal::{Allow, Rate, schemes};

use crate::support::logs::Logs;
use crate::support::*;

#[test]
fn each_is_named_with_its_setting_and_logged() {
    let (of, minutes) = (|scheme| Rig::new(scheme).builder(), Duration::from_mins);
    let twice = of(schemes::hashdit()).tier("t", Rate::per_day(1)).tier("t", Rate::per_day(2));
    let cases = [
        (of(schemes::mailgun()), "allow", "unless you allow `unsigned-body`"),
        (of(schemes::linear()).restart_fence(), "restart_fence", "during a restart is lost"),
        (
            of(schemes::stripe()).store_timeout(Duration::from_millis(1)),
            "store_timeout",
            "too short",
        ),
        (of(schemes::stripe()).keys(secret("${STRIPE_SECRET}")), "secret", "not expanded"),
        (of(schemes::stripe()).keys(secret("\"whsec_abcdefgh")), "secret", "at one end only"),
        (of(schemes::stripe()).keys(secret("STRIPE=whsec_abcdefgh")), "secret", "NAME=value"),
        (twice, "tier", r#"the tier "t" is set twice"#),
        (of(schemes::github()).max_body(1 << 20), "max_body", "sends up to 26214400 bytes"),
        (of(schemes::stripe()).max_body(0), "max_body", "every delivery is refused"),
        (of(schemes::stripe()).window(Duration::from_millis(300)), "window", "under a second"),
        (
            of(schemes::mailgun()).allow(Allow::UnsignedBody).window(minutes(5)),
            "window",
            "first timestamp",
        ),
        (of(schemes::slack()).longest_lease(minutes(10)), "longest_lease", "every retry"),
        (of(schemes::stripe()).retention(minutes(60)), "retention", "handled twice"),
        (of(schemes::stripe()).keys(key().with_expiry(UNIX_EPOCH)), "keys", "has expired"),
    ];
    for (builder, setting, words) in cases {
        let logs = Logs::capture();
        let layer = builder.build().unwrap();
        let [warning] = layer.warnings() else { panic!("{setting}: {:?}", layer.warnings()) };
        assert_eq!(warning.setting(), Some(setting));
        assert!(warning.to_string().contains(words) && logs.text().contains(words), "{warning}");
        assert!(!logs.text().contains("abcdefgh"));
    }
}

#[test]
fn no_scheme_is_warned_about_with_its_defaults_unless_it_needs_an_opt_in() {
    let warned = schemes::names().filter(|name| {
        let builder = Rig::new(schemes::by_name(name).unwrap()).builder();
        let built = builder.public_url("https://shop.example").build();
        built.is_ok_and(|layer| !layer.warnings().is_empty())
    });
    assert_eq!(warned.collect::<Vec<_>>(), ["adyen", "mailgun", "mercadopago", "midtrans", "usps"]);
}

#[tokio::test]
async fn a_public_url_that_repeats_the_route_is_named_as_the_cause() {
    let rig = Rig::new(schemes::stasis());
    for (url, is_named) in [("https://shop.example/hook", true), ("https://shop.example/ho", false)]
    {
        let refusal = send(&echo(rig.builder().public_url(url)), &rig.post("{}")).await.refusal;
        assert_eq!(refusal.unwrap().cause().unwrap().contains("`public_url`"), is_named);
    }
}
