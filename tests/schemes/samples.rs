//! The made-up deliveries of the `testing` feature.

use waxseal::{samples, schemes};

use super::events::{Fate, fate};
use crate::support::*;

#[tokio::test]
async fn each_use_of_a_sample_is_a_new_delivery_of_its_type() {
    let mut count = 0;
    for scheme in schemes::names().map(|name| schemes::by_name(name).unwrap()) {
        for event in samples::events(&scheme) {
            let rig = Rig::new(scheme.clone());
            let (app, url) = (rig.app(), format!("https://{HOST}/hook"));
            for _ in 0..2 {
                let sample = samples::request(&scheme, event, &url).unwrap();
                let body: serde_json::Value = serde_json::from_slice(sample.body()).unwrap();
                assert!(!body.to_string().contains('$'), "{body}");
                assert_eq!(scheme.event_type(&sample).as_deref(), Some(event));
                let delivery = rig.signer(key()).sign(sample).unwrap();
                assert_eq!(fate(&app, &delivery).await, Fate::New, "{event}");
                assert_eq!(fate(&app, &delivery).await, Fate::Duplicate, "{event}");
            }
            count += 1;
        }
    }
    assert_eq!(count, 37);
}
