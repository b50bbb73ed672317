import { Get, HttpStatus, Inject, Req, Res, UseFilters } from '@nestjs/common';
import { ADMIN_SETTINGS, type Settings } from './admin.options.js';
import { RefusalFilter } from './refusal.filter.js';
import { Refusal } from './refusal.js';
import { splitUrl, type AdminRequest } from './request.js';
import { Responder } from './responder.js';

/** Serves the dashboard's HTML page. */
@UseFilters(RefusalFilter)
export class PageController {
  constructor(
    @Inject(ADMIN_SETTINGS) private readonly settings: Settings,
    @Inject(Responder) private readonly responder: Responder,
  ) {}

  @Get()
  page(@Req() request: AdminRequest, @Res() response: unknown): void {
    if (request.params['*']) throw new Refusal(HttpStatus.NOT_FOUND, 'There is no such route.');

    // Asset URLs are relative, so that they work under any prefix, even one that a proxy adds.
    const hasTrailingSlash = splitUrl(request).path.endsWith('/');
    const folder = hasTrailingSlash ? '.' : `./${this.settings.path.split('/').at(-1)}`;
    this.responder.text(response, 'text/html', html(folder));
  }
}

const html = (folder: string) => `<!doctype html>
<html lang="en">
  <head>
    <meta charset="utf-8">
    <meta name="viewport" content="width=device-width, initial-scale=1">
    <title>Pitstop</title>
    <link rel="icon" href="${folder}/icon.svg">
    <link rel="stylesheet" href="${folder}/app.css">
    <script defer src="${folder}/app.js"></script>
  </head>
  <body><noscript>The Pitstop dashboard needs JavaScript.</noscript></body>
</html>
`;
