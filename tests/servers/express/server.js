// Express, with no shutdown code.

const express = require('express');

const app = express();
app.get('/', (request, response) => response.send(String(process.pid)));
app.post('/', express.text(), (request, response) => {
  setTimeout(() => response.send(String(process.pid)), 50);
});
app.listen(Number(process.env.PORT), '127.0.0.1');
