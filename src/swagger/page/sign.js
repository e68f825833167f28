// Signs one call. The server says which bytes to sign and where the result goes; only the HMAC,
// which needs the secret, is computed here.

/**
 * @typedef {object} Settings
 * @property {string} name
 * @property {string} hash
 * @property {string} secretEncoding
 * @property {string} secretPrefix
 * @property {boolean} hasKeyId
 * @property {boolean} hasPassphrase
 */
/** @typedef {{keyId: string, secret: string, passphrase: string}} Credentials */
/** @typedef {{method: string, url: string, headers: [string, string][], body: string}} Call */
/** @typedef {{method: string, url: string, headers: Record<string, string>, body?: BodyInit, userFetch?: typeof fetch}} SwaggerRequest */
/** @typedef {{pieces: ("secret" | "passphrase" | {bytes: string})[], keyPrefix: string, keySteps: string[]}} Message */
/** @typedef {Uint8Array<ArrayBuffer>} Bytes */

/** @type {(text: string) => Bytes} */
const utf8 = (text) => new TextEncoder().encode(text);

/** @type {(text: string) => Bytes} */
const fromBase64 = (text) => Uint8Array.from(atob(text), (char) => char.charCodeAt(0));

/** @type {(bytes: Bytes) => string} */
const toBase64 = (bytes) => btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));

/** @type {(parts: Bytes[]) => Promise<Bytes>} */
const concat = async (parts) => new Uint8Array(await new Blob(parts).arrayBuffer());

/** @type {Record<string, string>} */
const ENTITIES = { amp: "&", lt: "<", gt: ">", quot: '"', "#039": "'", "#39": "'" };

/** @type {Record<string, (text: string) => Bytes | undefined>} */
const DECODERS = {
  utf8,
  base64: fromBase64,
  hex: (text) =>
    /^(0x)?([0-9a-f]{2})+$/i.test(text)
      ? Uint8Array.from(text.replace(/^0x/i, "").match(/../g) ?? [], (pair) => parseInt(pair, 16))
      : undefined,
  "html-escaped": (text) => utf8(text.replace(/&(amp|lt|gt|quot|#0?39);/g, (_, name) => ENTITIES[name])),
};

/** @type {(settings: Settings, secret: string) => Bytes} */
function decodeSecret({ secretEncoding, secretPrefix }, secret) {
  // Some dashboards put a label before the prefix, as in `v1,whsec_`.
  const text = secret.replace(/^\w+,/, (label) => (["hex", "base64"].includes(secretEncoding) ? "" : label));
  const bare = text.startsWith(secretPrefix) ? text.slice(secretPrefix.length) : text;
  try {
    const bytes = DECODERS[secretEncoding](bare);
    if (bytes?.length) return bytes;
  } catch {
    // The decoder's error is dropped, because its message might quote the secret.
  }
  throw new Error(`The secret is empty or not ${secretEncoding}. Log out and authorize again.`);
}

/** @type {(hash: string, key: Bytes, message: Bytes) => Promise<Bytes>} */
async function hmac(hash, key, message) {
  const imported = await crypto.subtle.importKey("raw", key, { name: "HMAC", hash }, false, ["sign"]);
  return new Uint8Array(await crypto.subtle.sign("HMAC", imported, message));
}

/** @type {(hash: string, held: {secret: Bytes, passphrase: Bytes}, message: Message) => Promise<string>} */
async function macOf(hash, held, { pieces, keyPrefix, keySteps }) {
  let key = await concat([utf8(keyPrefix), held.secret]);
  for (const step of keySteps) key = await hmac(hash, key, utf8(step));
  const parts = pieces.map((piece) => (typeof piece === "string" ? held[piece] : fromBase64(piece.bytes)));
  return toBase64(await hmac(hash, key, await concat(parts)));
}

/**
 * Gets JSON from the server of this page, or posts `body` to it. An error's message names the cause.
 * @type {(name: string, body?: string) => Promise<any>}
 */
export async function fetchJson(name, body) {
  // A large upload on a slow line gets a further second for each 50 kB.
  const seconds = 10 + Math.floor((body?.length ?? 0) / 50_000);
  const signal = AbortSignal.timeout(seconds * 1000);
  const post = body ? { method: "POST", headers: { "content-type": "application/json" }, body } : {};
  /** @type {() => never} */
  const unreachable = () => {
    const cause = signal.aborted ? `did not answer within ${seconds} s` : "could not be reached";
    throw new Error(`The server ${cause}.`);
  };
  const response = await fetch(new URL(name, import.meta.url), { ...post, signal }).catch(unreachable);
  const text = await response.text().catch(unreachable);
  let answer;
  try {
    answer = JSON.parse(text);
  } catch {
    // The status says more than the parser's error would.
  }
  if (response.ok && answer) return answer;
  throw new Error(answer?.detail ?? `The server answered ${response.status}${response.ok ? ", but not with JSON" : ""}.`);
}

/** @type {(step: string, question: object) => Promise<any>} */
const ask = (step, question) =>
  fetchJson(step, JSON.stringify(question)).catch((error) => {
    throw new Error(`The call was not signed or sent. ${error.message} Press Execute to try again.`);
  });

/**
 * Returns the call as the browser will send it, with a form or a file turned into bytes.
 * @type {(request: SwaggerRequest) => Promise<Call>}
 */
async function toCall({ method, url, headers, body }) {
  const given = new Headers(headers);
  // The browser must set this content type, because it chooses the multipart boundary.
  if (body instanceof FormData) given.delete("content-type");
  const request = new Request(url, { method, headers: given, body });
  return {
    method: request.method,
    url: request.url,
    headers: [...request.headers],
    body: toBase64(new Uint8Array(await request.arrayBuffer())),
  };
}

/**
 * Returns text if the bytes are UTF-8, so that the curl command can show the body.
 * @type {(bytes: Bytes) => BodyInit | undefined}
 */
function toBody(bytes) {
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes) || undefined;
  } catch {
    return new File([bytes], "body.bin");
  }
}

/** The MACs of the last call that was signed. */
let lastMacs = "";

/** @type {(settings: Settings, credentials: Credentials, request: SwaggerRequest) => Promise<SwaggerRequest>} */
export async function sign(settings, { keyId, secret, passphrase }, request) {
  if (!crypto.subtle) throw new Error("A browser signs only on a page served over HTTPS or from localhost.");
  const { hash, hasPassphrase } = settings;
  const held = { secret: decodeSecret(settings, secret), passphrase: utf8(passphrase) };

  const unsigned = await toCall(request);
  const prepare = async () => {
    /** @type {{call: Call, messages: Message[], signsPassphrase: boolean}} */
    const prepared = await ask("prepare", { keyId, call: unsigned });
    return { prepared, macs: await Promise.all(prepared.messages.map((message) => macOf(hash, held, message))) };
  };
  let { prepared, macs } = await prepare();
  // With a timestamp in seconds and no nonce, a second press would be refused as a replay.
  if (macs.join() === lastMacs) {
    await new Promise((resolve) => setTimeout(resolve, 1000));
    ({ prepared, macs } = await prepare());
  }
  lastMacs = macs.join();
  if (prepared.signsPassphrase) passphrase = toBase64(await hmac(hash, held.secret, held.passphrase));

  /** @type {Call} */
  const call = await ask("attach", { call: prepared.call, macs, passphrase: hasPassphrase ? passphrase : null });
  // Swagger UI drops a multipart content type, and its boundary, unless the header's name is in an
  // unusual case.
  const headers = call.headers.map(([name, value]) => [
    name === "content-type" && /^multipart\//i.test(value) ? "CONTENT-TYPE" : name,
    value,
  ]);
  return { ...request, url: call.url, headers: Object.fromEntries(headers), body: toBody(fromBase64(call.body)) };
}
