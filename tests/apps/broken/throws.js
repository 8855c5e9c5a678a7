// A bad release that throws as soon as it is loaded.
throw new Error('this release is broken');
