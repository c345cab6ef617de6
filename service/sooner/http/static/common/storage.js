// What outlasts a reload of the page, until its tab is closed. Where storage is blocked, nothing does.

export function remembered(name, otherwise) {
  try {
    return JSON.parse(sessionStorage.getItem(`sooner-${name}`)) ?? otherwise;
  } catch {
    return otherwise;
  }
}

export function remember(name, value) {
  try {
    sessionStorage.setItem(`sooner-${name}`, JSON.stringify(value));
  } catch {
    // it is blocked, or full
  }
}
