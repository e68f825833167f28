//! The built-in schemes, ready to use. The benchmarks and the fuzz targets share this file.

use waxseal::{Scheme, schemes};

pub const TOPIC: &str = "arn:aws:sns:eu-west-1:123456789012:orders";

/// The built-in scheme, with the parameters that it requires.
pub fn scheme(name: &str) -> Scheme {
    let params: &[_] = match name {
        "alipay" => &[("app_id", "2021")],
        "apple-app-store" => &[("bundle_id", "com.example"), ("environment", "Production")],
        "aws-sigv4" => &[("region", "eu-west-1"), ("service", "s3")],
        "aws-sns" => &[("topic_arn", TOPIC)],
        "circle" | "wise" => &[("subscription_id", "sub-1")],
        "fireblocks" | "fireblocks-legacy" => &[("workspace_id", "space-1")],
        "fal-ai" => &[("user_id", "user-1")],
        "google-pubsub" => &[("audience", "shop"), ("email", "push@shop.example")],
        "paypal" => &[("webhook_id", "WH1")],
        "tiktok-shop" => &[("app_key", "key-1")],
        "web-bot-auth" => &[("signature_agent", "https://bot.example")],
        "wechatpay-api" => &[("serial_no", "5157")],
        _ => &[],
    };
    let set =
        |scheme: Scheme, (name, value): &(&str, &str)| scheme.with_param(name, value).unwrap();
    params.iter().fold(schemes::by_name(name).unwrap(), set)
}
