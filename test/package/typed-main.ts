// Prints why a nested value is refused, which it is only if `@Type` applies.
import { NestFactory } from '@nestjs/core';
import { Type } from 'class-transformer';
import { IsString, ValidateNested } from 'class-validator';
import { defineTopic, PitstopModule, PitstopService } from 'nestjs-pitstop';

class Part {
  @IsString() name!: unknown;
}

class Machine {
  @ValidateNested() @Type(() => Part) part!: Part;
}

async function main() {
  const app = await NestFactory.createApplicationContext(PitstopModule.forRoot({ type: 'memory' }));
  const topic = defineTopic('machines', Machine);
  await app
    .get(PitstopService)
    .store({ part: { name: 7 } }, { topic })
    .catch(console.log);
  await app.close();
}
void main();
